package document

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

func TestABadTextIsRefusedWithItsLine(t *testing.T) {
	bomb := "a: &a [x,x,x,x,x,x,x,x,x]\n"
	for c := 'b'; c < 'k'; c++ {
		bomb += string(c) + ": &" + string(c) + " [" + strings.Repeat("*"+string(c-1)+",", 9) + "]\n"
	}
	for _, c := range []struct {
		format     Format
		text, says string
	}{
		{YAML, "a: b: c", "line 1"},
		{YAML, "a: 1\r\n\r\n\tb: 2", "line "},
		{YAML, "a: 1\nb: 2\na: 3", `line 3: mapping key "a" already defined`},
		{YAML, "a: 1\nb: *c", "line 2: unknown anchor"},
		{YAML, "a: 1\nb: \x01", "line 2: control"},
		{YAML, "a: 1\n---\nb: 2", "line 3: a second"},
		{YAML, "\njust words", "line 2: expected"},
		{YAML, bomb, "aliasing"},
		{YAML, "---\n# no\n", "empty"},
		{YAML, "{}", "empty"},
		{JSON, "{\n\"a\": 1\n\"b\": 2}", "line 3, column 1"},
		{JSON, "{\"a\":\n1", "line 2"},
		{JSON, "\n[1]", "line 2: expected a JSON object"},
		{JSON, "{ }", "empty"},
		{Text, "\uFEFF \r\n", "empty"},
		{Text, "a\nb\x00", "line 2"},
		{Text, strings.Repeat("x", wirelimit.ConfigBytes+1), "limit"},
	} {
		if _, err := Check(c.text, c.format, true); err == nil || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%.40q: got %v, want %q", c.text, err, c.says)
		}
	}
}

func TestYAMLBecomesJSONWithItsTextKept(t *testing.T) {
	text, err := Check("\uFEFFbase: &b {80: 2024-01-02}\r\nuse: {<<: *b, 'on': no, re: <a&b>, n: 9007199254740993}\r\n", YAML, true)
	if err == nil {
		text, err = ToJSON(text)
	}
	const want = `{"base":{"80":"2024-01-02"},"use":{"80":"2024-01-02","n":9007199254740993,"on":"no","re":"<a&b>"}}`
	if got := strings.Join(strings.Fields(string(text)), ""); err != nil || got != want {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestOnlyWhatIsDesiredIsCompared(t *testing.T) {
	const desired = "a: {level: detailed, every: 60s, at: '${env:X}', key: k, list: [x]}\nb:\n"
	for effective, differs := range map[string]bool{
		"a: {level: Detailed, every: 1m0s, at: here, key: '[REDACTED]', list: [x], more: 1}\nb: {c: 1}\nd: 1": false,
		"a: {level: basic, every: 1m0s, at: here, key: k, list: [x]}\nb:":                                     true,
		"a: {level: detailed, every: 1m0s, at: here, key: k, list: [x, y]}\nb:":                               true,
		"a: {level: detailed, every: 1m0s, at: here, key: k, list: [x]}":                                      true,
		"not: [valid": true,
	} {
		if want, have, _ := Align(desired, YAML, effective); (Diff("a", want, "b", have) != "") != differs {
			t.Errorf("%q: compared\n%s\nwith\n%s", effective, want, have)
		}
	}
}

func FuzzWhatPassesCanBeConvertedAndCompared(f *testing.F) {
	f.Add("a: [1, {b: &c x}]\nd: *c", "a: 1")
	f.Add(`{"a": null}`, "? [1]\n: 2")
	f.Fuzz(func(t *testing.T, text, effective string) {
		if checked, err := Check(text, JSON, true); err == nil && !json.Valid(checked) {
			t.Errorf("%q passed as JSON", text)
		}
		checked, err := Check(text, YAML, true)
		if err != nil {
			return
		}
		if converted, err := ToJSON(checked); err == nil && !json.Valid(converted) {
			t.Errorf("%q became %q", text, converted)
		}
		wanted, _ := decode(checked)
		if had, err := decode([]byte(effective)); err == nil && had != nil {
			if matched := matches(wanted, had); matched != (encode(wanted) == encode(project(wanted, had))) {
				t.Errorf("%q and %q match: %v, which their aligned forms deny", checked, effective, matched)
			}
		}
	})
}
