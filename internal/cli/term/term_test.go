package term

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestControlSequencesAreShownNotObeyed(t *testing.T) {
	for in, want := range map[string]string{
		"\x1b]0;title\a":    `\x1b]0;title\x07`,
		"\u009b2J \x9b2J":   `\u009b2J \x9b2J`,
		"a\u202etxt.exe":    `a\u202etxt.exe`,
		"failed\rok\r\nend": "failed\nok\nend",
		"a\b\x7f":           `a\x08\x7f`,
		"bücher\t🐃\n":       "bücher\t🐃\n",
		"cut \xf0\x9f":      `cut \xf0\x9f`,
	} {
		if got := Text(in); got != want {
			t.Errorf("Text(%q) = %q, want %q", in, got, want)
		}
	}
}

func TestACellCannotForgeARowOrAColumn(t *testing.T) {
	var out strings.Builder
	table := NewTable(&out, "NAME", "STATE")
	table.Row("a\tb\nc\xff", "")
	if err := table.Flush(); err != nil {
		t.Fatal(err)
	}
	if want := "NAME         STATE\na\\tb\\nc\\xff  -\n"; out.String() != want {
		t.Fatalf("got %q", out.String())
	}
}

func FuzzNothingUnsafeGetsThrough(f *testing.F) {
	f.Add("a\r\n\x1b[2J\u009b\u202e\x7f🐃\xc2", uint8(1))
	f.Fuzz(func(t *testing.T, in string, step uint8) {
		var pieces strings.Builder
		w := NewWriter(&pieces)
		for rest := in; rest != ""; {
			n := min(max(int(step), 1), len(rest))
			_, _ = w.Write([]byte(rest[:n]))
			rest = rest[n:]
		}
		_ = w.Flush()
		if pieces.String() != Text(in) {
			t.Fatalf("in pieces %q, whole %q", pieces.String(), Text(in))
		}
		encoded, _ := json.Marshal(in)
		var before, after string
		_ = json.Unmarshal(encoded, &before)
		if err := json.Unmarshal(JSON(encoded), &after); err != nil || after != before {
			t.Fatalf("JSON changed %q to %q, %v", before, after, err)
		}
		for _, out := range []string{Line(in), string(JSON(encoded)), strings.NewReplacer("\n", "", "\t", "").Replace(Text(in))} {
			if !utf8.ValidString(out) || strings.ContainsFunc(out, isUnsafe) {
				t.Fatalf("%q became %q", in, out)
			}
		}
	})
}
