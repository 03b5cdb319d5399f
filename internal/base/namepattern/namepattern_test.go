package namepattern

import (
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestOnlyAStarIsSpecial(t *testing.T) {
	for _, c := range []struct {
		pattern, name string
		want          bool
	}{
		{"web-*", "WEB-12", true}, {"web-*", "web-", true}, {"web-*", "my-web-1", false}, {"*", "", true},
		{"*.eu.*", "db.eu.example", true}, {"a*a", "a", false}, {"a*b*b", "abb", true}, {"a*b*b", "ab", false},
		{"web-?", "web-1", false}, {"web-[12]", "web-1", false}, {"web-[12]", "web-[12]", true}, {"web", "web-1", false},
	} {
		if got := Match(c.pattern, c.name); got != c.want {
			t.Errorf("Match(%q, %q) = %v", c.pattern, c.name, got)
		}
	}
}

func FuzzMatchAgreesWithARegularExpression(f *testing.F) {
	f.Add("a*b**c", "Abxbc")
	f.Add("*ab", "aab")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		expression, err := regexp.Compile("(?s)^" + strings.ReplaceAll(regexp.QuoteMeta(strings.ToLower(pattern)), `\*`, ".*") + "$")
		if err != nil || !utf8.ValidString(pattern+"."+name) {
			t.Skip()
		}
		if got, want := Match(pattern, name), expression.MatchString(strings.ToLower(name)); got != want {
			t.Errorf("Match(%q, %q) = %v", pattern, name, got)
		}
	})
}
