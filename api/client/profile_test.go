package client

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
)

func TestASavedProfileIsPrivateAndReadsBack(t *testing.T) {
	path, want := filepath.Join(t.TempDir(), "p.json"), Profile{Address: "gateway.example:7444", APIKey: "secret"}
	if err := os.WriteFile(path, nil, 0o644); err != nil {
		t.Fatal(err)
	}
	if err := want.Save(path); err != nil {
		t.Fatal(err)
	}
	got, err := LoadProfile(path)
	if info, _ := os.Stat(path); err != nil || got != want || info.Mode().Perm() != 0o600 || strings.Contains(fmt.Sprint(got), "secret") {
		t.Fatalf("got %v, mode %v, %v", got, info.Mode(), err)
	}
}

func TestABadProfileNamesItsFaultAndNotItsKey(t *testing.T) {
	for text, want := range map[string]string{
		`{"adress": "a:1", "api_key": "secret"}`:                  `unknown key "adress" (did you mean "address"?)`,
		"{\n  \"api_key\": \"secret\",\n}":                        "line 3, column 1",
		`{"address": "a", "api_key": "secret"}`:                   "is not HOST:PORT",
		`{"address": "a:1"}`:                                      "api_key: is missing",
		`{"address": "a:1", "api_key": "secret\nx: y"}`:           "api_key: is missing or damaged",
		`{"address": "a:1", "api_key": "secret", "ca": "ca.pem"}`: "ca: holds no certificate",
		`["secret"]`: "expected a JSON object",
	} {
		if _, err := parseProfile([]byte(text)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAProfileOfANewerFormatIsRefusedAsSuch(t *testing.T) {
	path := filepath.Join(t.TempDir(), "p.json")
	for more, want := range map[string]string{`"format": 1`: "<nil>", `"Format": "x"`: "expected a version", `"format": 2, "certificate": ""`: "has format 2"} {
		if err := os.WriteFile(path, []byte(`{"address": "a:1", "api_key": "k", `+more+`}`), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := LoadProfile(path); !strings.Contains(fmt.Sprint(err), want) || fault.Is(err, fault.UnsupportedVersion) != (want == "has format 2") {
			t.Errorf("with %s: got %v, want %s", more, err, want)
		}
	}
}

func FuzzProfile(f *testing.F) {
	f.Add(`{"address": "https://a:1/", "ca": "", "API_KEY": " k "}`)
	f.Fuzz(func(t *testing.T, text string) {
		if p, err := parseProfile([]byte(text)); err == nil && (p.APIKey == "" || strings.ContainsAny(p.APIKey, "\r\n")) {
			t.Fatalf("accepted the key %q", p.APIKey)
		}
	})
}
