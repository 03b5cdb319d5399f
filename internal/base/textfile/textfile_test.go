package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func asUTF16(order binary.AppendByteOrder, s string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestFilesSavedOnWindowsReadLikeCleanOnes(t *testing.T) {
	const clean = "name: bücher 🐃\nhost: a\n"
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	for name, saved := range map[string]string{
		"clean":            clean,
		"BOM and CRLF":     "\uFEFF" + crlf,
		"CR":               strings.ReplaceAll(clean, "\n", "\r"),
		"end-of-file mark": crlf + "\x1a",
		"UTF-16LE":         asUTF16(binary.LittleEndian, "\uFEFF"+crlf),
		"UTF-16BE":         asUTF16(binary.BigEndian, "\uFEFF"+crlf),
		"UTF-16LE, no BOM": asUTF16(binary.LittleEndian, crlf),
	} {
		got, err := ReadFrom(strings.NewReader(saved), name, 100)
		if err != nil || string(got) != clean {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestWhatIsNotTextIsRefusedWithItsPlace(t *testing.T) {
	for saved, want := range map[string]string{
		"a: 1\nb: b\xfccher":         "f: line 2, column 5 is not UTF-8",
		"\xff\xfea\x00b":             "damaged or cut short",
		"\xff\xfe\x3d\xd8":           "damaged or cut short",
		strings.Repeat("x", 101):     "larger than the limit of 100 bytes",
		strings.Repeat("x", 100_000): "larger than the limit of 100 bytes",
	} {
		if _, err := ReadFrom(strings.NewReader(saved), "f", 100); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", saved, err, want)
		}
	}
}

func TestAMissingFileCanBeToldApart(t *testing.T) {
	if _, err := Read(filepath.Join(t.TempDir(), "none"), 1); !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00\n\x00"))
	f.Add([]byte("\xef\xbb\xbfa\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := decode(data); err == nil && (!utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00")) {
			t.Fatalf("%q became %q", data, text)
		}
	})
}
