package idprefix

import (
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
)

func TestOnlyTheStartOfAnIDIsAPrefix(t *testing.T) {
	for text, want := range map[string]string{
		"0A1b": "0a1b", "0a1b2c3d-4": "0a1b2c3d-4", "0a1": "", "web-1": "", "0a1b-2c3": "", "0a1b2c3d4": "", "0a1b/": "",
		"0a1b2c3d-0000-4000-8000-000000000000": "",
	} {
		if got, ok := Parse(text); got != want || ok != (want != "") {
			t.Errorf("Parse(%q) = %q, %v; want %q", text, got, ok, want)
		}
	}
}

func TestAnAmbiguousPrefixIsRefusedWithItsMatches(t *testing.T) {
	if id, err := Unique("job", "0a1b", []string{"0a1b1"}); id != "0a1b1" || err != nil {
		t.Errorf("one match gave %q, %v", id, err)
	}
	id, err := Unique("job", "0a1b", []string{"0a1b2", "0a1b1"})
	if id != "" || !fault.Is(err, fault.InvalidArgs) || !strings.Contains(err.Error(), "0a1b1, 0a1b2") {
		t.Errorf("two matches gave %q, %v", id, err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("0A1B2c3d-4")
	f.Add("\u212a\u212a")
	f.Fuzz(func(t *testing.T, text string) {
		prefix, ok := Parse(text)
		if !ok {
			return
		}
		if err := uuid.Validate(prefix + uuid.Nil.String()[len(prefix):]); err != nil || !strings.EqualFold(prefix, text) {
			t.Errorf("%q gave %q, which no ID begins with: %v", text, prefix, err)
		}
	})
}
