// Package yamltext reads YAML from users and agents, in time and memory that are proportional to its size.
//
// The YAML library's parser does that too, but its decoder does not: it compares every key of a mapping with every
// other, and builds an error for each pair of equal keys. So never pass a mapping to the library's Decode or
// Unmarshal. Use Parse, and then Value or the nodes themselves. Every error begins with the line that caused it.
package yamltext

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/yakgate/yakgate/internal/base/textfile"
)

// Parse returns the documents of a UTF-8 text, each as a node whose only child is its root. It refuses a text that
// exceeds a limit, or that has a key which is repeated or is not a scalar. A caller may follow all aliases.
func Parse(text []byte) ([]*yaml.Node, error) {
	if !utf8.Valid(text) {
		return nil, errors.New("line 1: the text is not UTF-8")
	}
	if err := checkDirectives(text); err != nil {
		return nil, err
	}
	var documents []*yaml.Node
	var c checker // An alias may name an anchor of an earlier document, so the limits are for all documents together.
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		document := new(yaml.Node)
		if err := decoder.Decode(document); errors.Is(err, io.EOF) {
			return documents, nil
		} else if err != nil {
			return nil, syntaxError(text, err)
		}
		if err := c.check(document.Content[0], 1, nil); err != nil {
			return nil, err
		}
		documents = append(documents, document)
	}
}

// Resolve returns the node that an alias stands for, or any other node itself.
func Resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

// ErrorAt returns an error that begins with a node's line.
func ErrorAt(node *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("line %d: %w", node.Line, fmt.Errorf(format, args...))
}

// checkDirectives applies the limits on %TAG lines. That has to happen before the parser sees the text.
func checkDirectives(text []byte) error {
	const directive = "%TAG"
	for at, count := 0, 0; ; at += len(directive) {
		i := bytes.Index(text[at:], []byte(directive))
		if i < 0 {
			return nil
		}
		at += i
		if before, _ := utf8.DecodeLastRune(text[:at]); at > 0 && !strings.ContainsRune(lineStarts, before) {
			continue
		}
		count++
		rest := text[at:min(len(text), at+YAMLTagDirectiveBytes+1)]
		tooLong := len(rest) > YAMLTagDirectiveBytes && !bytes.ContainsAny(rest, "\r\n")
		if count > YAMLTagDirectives || tooLong {
			line, _ := textfile.Position(text, at)
			return fmt.Errorf("line %d: a text may have %d %s lines of up to %d bytes; write the tags out",
				line, YAMLTagDirectives, directive, YAMLTagDirectiveBytes)
		}
	}
}

// lineStarts are the characters after which the parser begins a line: YAML's line breaks, and a byte order mark.
const lineStarts = "\n\r\u0085\u2028\u2029\uFEFF"

// syntaxError adds the line number where the parser leaves it out. The parser does that for an error on the
// first line, for an alias that has no anchor, and for a control character. It also adds a remedy for a value
// that is read as an alias.
func syntaxError(text []byte, err error) error {
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	var remedy string
	if strings.Contains(message, "expected alphabetic or numeric character") || strings.Contains(message, "unknown anchor") {
		remedy = `; if a value begins with * or &, put it in quotes, as in "*"`
	}
	if strings.HasPrefix(message, "line ") {
		return fmt.Errorf("%.500s%s", message, remedy)
	}
	offset := 0
	if _, anchor, ok := strings.Cut(message, "unknown anchor '"); ok {
		anchor, _, _ = strings.Cut(anchor, "'")
		offset = bytes.Index(text, []byte("*"+anchor))
	} else if strings.Contains(message, "control characters") {
		isControl := func(r rune) bool { return r < ' ' && r != '\n' && r != '\t' || r >= 0x7f && r < 0xa0 }
		offset = bytes.IndexFunc(text, isControl)
	}
	line, _ := textfile.Position(text, offset)
	return fmt.Errorf("line %d: %.500s%s", line, message, remedy)
}
