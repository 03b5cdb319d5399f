package textcut

import (
	"bytes"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestTheEndOfATextBeginsWithALineAWordOrACharacter(t *testing.T) {
	for _, c := range []struct {
		text string
		size int
		want string
	}{
		{"one\ntwo\n", 8, "one\ntwo\n"},
		{"one\ntwo\n", 4, "two\n"},
		{"one two\nthree\n", 12, "three\n"},
		{"key=hunter22 refused\n", 14, "refused\n"},
		{"€€€", 8, "€€"},
		{"€", 0, ""},
	} {
		if got := Last([]byte(c.text), c.size); string(got) != c.want {
			t.Errorf("the last %d bytes of %q are %q, want %q", c.size, c.text, got, c.want)
		}
	}
}

func TestOnlyAShortIncompleteLineIsLeftOut(t *testing.T) {
	long := "one\n" + strings.Repeat("x", LineSearchBytes)
	for text, want := range map[string]string{"one\ntw": "one\n", "on": "on", long + "€"[:2]: long, "\xff": "\xff"} {
		if got := WholeLines([]byte(text)); string(got) != want {
			t.Errorf("%.20q became %.20q", text, got)
		}
	}
}

func FuzzACutLeavesTextValidAndBytesUnchanged(f *testing.F) {
	for size := range uint16(12) {
		f.Add([]byte("é€🐃\n🐃 €"), size)
		f.Add([]byte("\x80\x80\x80\x80\xf0\x9f"), size)
	}
	f.Fuzz(func(t *testing.T, data []byte, size uint16) {
		head, tail := WholeLines(data[:min(len(data), int(size))]), Last(data, int(size))
		if !bytes.HasPrefix(data, head) || !bytes.HasSuffix(data, tail) || len(tail) > int(size) {
			t.Fatalf("got %q and %q", head, tail)
		}
		if utf8.Valid(data) && (!utf8.Valid(head) || !utf8.Valid(tail)) {
			t.Fatalf("%q or %q is not text", head, tail)
		}
	})
}
