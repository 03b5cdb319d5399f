package install

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/yakgate/yakgate/deploy"
)

func settingsOf(text string) (*settings, error) {
	values, err := parseSettings(text)
	return &settings{original: text, values: values}, err
}

func TestOnlyMissingSettingsAreAdded(t *testing.T) {
	wanted := []setting{
		{key: "state-dir", value: defaultStateDir},
		{key: "gateway", value: "[::1]:7443", asked: true},
		{key: "allow", value: "SHELL,PING", asked: true, list: true},
	}
	const gateway, allow = `gateway: "[::1]:7443"` + "\n", `allow: ["SHELL", "PING"]` + "\n"
	for _, c := range []struct {
		text, added string
		kept        []string
	}{
		{deploy.AgentSettings, gateway + allow, nil},
		{"STATE_DIR: /srv\nallow: []", gateway, []string{"allow"}},
		{"state-dir: /srv\r\n" + gateway + "allow:\n  - SHELL\n  - PING\n", "", nil},
		{"# nothing\n", `state-dir: "/var/lib/yak-agent"` + "\n" + gateway + allow, nil},
	} {
		s, err := settingsOf(c.text)
		if err != nil {
			t.Fatal(err)
		}
		text, kept, err := s.with(wanted)
		added, hasOld := strings.CutPrefix(text, c.text)
		if err != nil || !hasOld || strings.TrimLeft(added, "\n") != c.added || !slices.Equal(kept, c.kept) {
			t.Errorf("%q became %q, keeping %v: %v", c.text, text, kept, err)
		}
	}
	s, _ := settingsOf("{state-dir: /srv}")
	if text, _, err := s.with(wanted); err == nil {
		t.Errorf("a file in braces became %q", text)
	}
}

func FuzzAddingASettingKeepsTheOthers(f *testing.F) {
	f.Add(deploy.AgentSettings, "web'1\"\\$x: #")
	f.Add("a: &x [1, ~]\nb: *x\nc: |\n  text", "null")
	f.Add("---\n", "x\nallow: [SHELL]")
	f.Fuzz(func(t *testing.T, text, name string) {
		s, err := settingsOf(text)
		if err != nil || !utf8.ValidString(name) {
			return
		}
		longer, _, err := s.with([]setting{{key: "name", value: name}})
		if err != nil {
			return
		}
		values, err := parseSettings(longer)
		if err != nil || len(values) > len(s.values)+1 {
			t.Fatalf("%q became %q: %v", text, longer, err)
		}
		for key, value := range s.values {
			if values[key] != value {
				t.Errorf("in %q, %s has become %q", longer, key, values[key])
			}
		}
	})
}
