// Package term makes untrusted text safe to show on a terminal. Text that has passed through it cannot move the
// cursor, change colours or the title, set the clipboard, or reorder the text around it. Characters that could do
// so appear as escapes.
package term

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	xterm "golang.org/x/term"
)

// IsTerminal reports whether a stream is a terminal.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && xterm.IsTerminal(int(f.Fd()))
}

func isUnsafe(r rune) bool {
	return unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) || r == '\u2028' || r == '\u2029'
}

// appendRune appends the first character of text, or its escape.
func appendRune(out, text []byte) (_ []byte, size int) {
	r, size := utf8.DecodeRune(text)
	switch {
	case r == '\n':
		return append(out, `\n`...), size
	case r == '\t':
		return append(out, `\t`...), size
	case size == 1 && (r == utf8.RuneError || isUnsafe(r)):
		return fmt.Appendf(out, `\x%02x`, text[0]), size
	case isUnsafe(r):
		return fmt.Appendf(out, `\u%04x`, r), size
	}
	return append(out, text[:size]...), size
}

// Line makes text safe, and keeps it on one line.
func Line(s string) string {
	var out []byte
	for text, size := []byte(s), 0; len(text) > 0; text = text[size:] {
		out, size = appendRune(out, text)
	}
	return string(out)
}

// Text makes text safe, and keeps its line breaks and tabs.
func Text(s string) string {
	var out strings.Builder
	w := NewWriter(&out)
	_, _ = io.WriteString(w, s) // a Builder never fails
	_ = w.Flush()
	return out.String()
}

// JSON makes a JSON text safe without changing its value. Encoders escape only
// the controls below U+0020.
func JSON(text []byte) []byte {
	out := make([]byte, 0, len(text))
	for _, r := range string(text) {
		if r >= 0x7f && isUnsafe(r) {
			out = fmt.Appendf(out, `\u%04x`, r)
		} else {
			out = utf8.AppendRune(out, r)
		}
	}
	return out
}

// JSONWriter applies JSON to what is written to it. No write may end in the middle of a character.
type JSONWriter struct{ To io.Writer }

func (w JSONWriter) Write(text []byte) (int, error) {
	if _, err := w.To.Write(JSON(text)); err != nil {
		return 0, err
	}
	return len(text), nil
}

// Writer applies Text to a stream, even if a write ends in the middle of a character. A carriage return begins a
// new line, so that no output can overwrite what came before it.
type Writer struct {
	to      io.Writer
	partial []byte // the start of a character whose rest has not come
	afterCR bool
}

// NewWriter returns a Writer. It is for one goroutine at a time.
func NewWriter(to io.Writer) *Writer { return &Writer{to: to} }

func (w *Writer) Write(p []byte) (int, error) {
	if err := w.write(append(w.partial, p...), false); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Flush writes, as escapes, the bytes of a final character that is incomplete.
func (w *Writer) Flush() error { return w.write(w.partial, true) }

func (w *Writer) write(text []byte, final bool) error {
	out := make([]byte, 0, len(text))
	for len(text) > 0 && (final || utf8.FullRune(text)) {
		size := 1
		switch c := text[0]; {
		case c == '\n' && w.afterCR, c == '\r' && w.afterCR:
		case c == '\n', c == '\r':
			out = append(out, '\n')
		case c == '\t':
			out = append(out, c)
		default:
			out, size = appendRune(out, text)
		}
		w.afterCR = text[0] == '\r'
		text = text[size:]
	}
	w.partial = bytes.Clone(text)
	if len(out) == 0 {
		return nil
	}
	_, err := w.to.Write(out)
	return err
}
