package archive

import (
	"bufio"
	"bytes"
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"io"
	"strconv"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/signature"
)

// Format is the version of segments, exports, receipts and the stored seal.
const Format = 1

// The types of files, as their headings name them.
const (
	ExportFileType  = "yakgate_audit_export"
	segmentFileType = "yakgate_audit_segment"
)

// The kinds of lines. After its heading, each line of a segment or an export is
// {"KIND":"BASE64"}: valid JSON, with no room for text that no signature covers.
const (
	EventLine      = "event"
	CheckpointLine = "checkpoint"
	RootLine       = "root"
	BundleLine     = "bundle"
	ManifestLine   = "manifest"
)

// Heading returns the first line of a file of the given type.
func Heading(fileType string) []byte { return fmt.Appendf(nil, "{%q:%d}\n", fileType, Format) }

// ReadHeading reports whether a line is the heading of that type of file. A heading with an unknown
// format is an error.
func ReadHeading(fileType string, line []byte) (bool, error) {
	rest, ok := bytes.CutPrefix(bytes.TrimSpace(line), []byte(`{"`+fileType+`":`))
	number, closed := bytes.CutSuffix(rest, []byte("}"))
	if format, err := strconv.ParseUint(string(number), 10, 32); ok && closed && err == nil {
		return true, CheckFormat(fileType, uint32(format))
	}
	return false, nil
}

// CheckFormat refuses a format that this build does not know.
func CheckFormat(what string, format uint32) error {
	if format == Format {
		return nil
	}
	return fault.New(fault.UnsupportedVersion,
		"the %s has format %d, and this yakgate reads format %d; upgrade it", what, format, Format)
}

// AppendLine adds a line to a file's text.
func AppendLine(text []byte, kind string, data []byte) []byte {
	text = append(append(append(text, `{"`...), kind...), `":"`...)
	return append(base64.StdEncoding.AppendEncode(text, data), "\"}\n"...)
}

// ParseLine undoes AppendLine. The kind is empty if the line is malformed.
func ParseLine(line []byte) (kind string, data []byte) {
	line, opened := bytes.CutPrefix(bytes.TrimSpace(line), []byte(`{"`))
	line, closed := bytes.CutSuffix(line, []byte(`"}`))
	name, text, split := bytes.Cut(line, []byte(`":"`))
	data, err := base64.StdEncoding.Strict().AppendDecode(nil, text)
	if !opened || !closed || !split || err != nil {
		return "", nil
	}
	return string(name), data
}

// Lines splits a file, and stops at a line that is over the limit.
func Lines(r io.Reader) *bufio.Scanner {
	lines := bufio.NewScanner(r)
	lines.Buffer(make([]byte, 64<<10), AuditLineBytes)
	return lines
}

// Sign returns a message's bytes followed by their signature, for a kind of line.
func Sign(key crypto.Signer, kind string, m proto.Message) ([]byte, error) {
	data, err := proto.Marshal(m)
	if err != nil {
		return nil, fmt.Errorf("encoding a %s: %w", kind, err)
	}
	signature, err := signature.Sign(key, "audit-"+kind, data)
	return append(data, signature...), err
}

// Open verifies and decodes what Sign made. It reports false unless one of the keys signed it.
func Open(kind string, signed []byte, into proto.Message, keys [][]byte) bool {
	cut := len(signed) - ed25519.SignatureSize
	return cut >= 0 &&
		signature.Verify("audit-"+kind, signed[:cut], signed[cut:], keys...) &&
		proto.Unmarshal(signed[:cut], into) == nil
}
