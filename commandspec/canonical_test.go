package commandspec

import (
	"bytes"
	"encoding/json"
	"reflect"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

func nested(levels int) string {
	return strings.Repeat(`{"a":`, levels) + "1" + strings.Repeat("}", levels)
}

func TestArgsHaveOneSpelling(t *testing.T) {
	for raw, want := range map[string]string{
		"":                                  `{}`,
		"\uFEFF \r\n":                       `{}`,
		"\uFEFF{\r\n \"b\": 1, \"a\": [ ]}": `{"a":[],"b":1}`,
		`{"z":{"y":null,"x":true},"":{}}`:   `{"":{},"z":{"x":true,"y":null}}`,
		`{"n":[123456789012345678901234567890,-0,1.0,1e3,1.50E-2]}`: `{"n":[123456789012345678901234567890,0,1,1000,0.015]}`,
		`{"s":"\u0041\/\u000a\u001F\ud83d\ude00<é\"\\"}`:            `{"s":"A/\n\u001f😀<é\"\\"}`,
		nested(wirelimit.ArgsDepth):                                 nested(wirelimit.ArgsDepth),
	} {
		if got, err := Canonical([]byte(raw)); err != nil || string(got) != want {
			t.Errorf("%s: got %s, %v; want %s", raw, got, err, want)
		}
	}
}

func TestMalformedArgsSayWhereAndWhy(t *testing.T) {
	for raw, says := range map[string]string{
		`[]`:                            "expected a JSON object",
		`{} {}`:                         "column 4: there is more text",
		"{}\x00":                        "more text",
		"{\n  \"é\": hunter2}":          "line 2, column 8: expected a JSON value",
		`{"a":1,}`:                      "key in double quotes",
		`{"a":1`:                        "ends early",
		`{"a":1,"b":2,"\u0061":3}`:      `column 14: the key "a" appears twice`,
		"{\"a\":\"\xff\"}":              "not UTF-8",
		"{\"a\":\"\n\"}":                "must be escaped",
		`{"a":"\ud83d"}`:                "surrogate",
		`{"a":"C:\x"}`:                  "unknown escape",
		`{"a":01}`:                      "not a JSON number",
		`{"a":1e999999999}`:             "send it as a string",
		nested(wirelimit.ArgsDepth + 1): "64 levels",
		`{"a":"` + strings.Repeat("x", wirelimit.ArgsBytes) + `"}`: "over the limit",
		`{"a":[` + strings.Repeat("1e399,", 3000) + `1]}`:          "written out in full",
	} {
		_, err := Canonical([]byte(raw))
		if !fault.Is(err, fault.InvalidArgs) || !strings.Contains(err.Error(), says) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.40q: got %v, want %q", raw, err, says)
		}
	}
}

func FuzzCanonicalKeepsTheMeaning(f *testing.F) {
	f.Add([]byte(`{"b":[1.5e2,-0.1,null,true],"a":{"\u00e9\n":"\ud83d\ude00"}}`))
	f.Fuzz(func(t *testing.T, raw []byte) {
		clean, err := Canonical(raw)
		if err != nil {
			return
		}
		if again, err := Canonical(clean); err != nil || !bytes.Equal(again, clean) {
			t.Fatalf("%q became %q, %v", clean, again, err)
		}
		raw = bytes.TrimSpace(bytes.TrimPrefix(raw, []byte("\uFEFF")))
		if len(raw) > 0 && !json.Valid(raw) {
			t.Fatalf("%q is not JSON", raw)
		}
		var before, after any
		if json.Unmarshal(raw, &before) == nil && (json.Unmarshal(clean, &after) != nil || !reflect.DeepEqual(before, after)) {
			t.Fatalf("%q became %q", raw, clean)
		}
	})
}

func BenchmarkCanonical(b *testing.B) {
	raw := []byte(`{"service": "nginx", "dry_run": false}`)
	for b.Loop() {
		if _, err := Canonical(raw); err != nil {
			b.Fatal(err)
		}
	}
}
