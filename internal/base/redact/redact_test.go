package redact

import (
	"strings"
	"testing"
)

func TestSecretsAreHiddenAndTheRestIsKept(t *testing.T) {
	for _, text := range []string{
		"password: hunter2\nkept: 1",
		"a:\r\n  API-Key: 'it''s hunter2'\r\n  kept: 1\r\n",
		"token: |\n  one\n\n  hunter2\nkept: 1",
		"- client_secret: >-\n    hunter2\n  kept: 1",
		"tokens:\n- hunter2\nkept: 1",
		"headers:\n  x-team: hunter2\nkept: 1",
		"password: \"two\n  hunter2\"\nkept: 1",
		"env:\n  - name: DB_PASSWORD\n    value: hunter2\n  - kept: 1",
		`{"AccessKeySecret":"a\"hunter2","kept":1}`,
		`{"kept":1,"headers":{"x":"hunter2"}}`,
		`{"kept":"{\"token\":\"hunter2\"}"}`,
		"{\n  \"auth\": {\n    \"user\": \"hunter2\"\n  },\n  \"kept\": 1\n}",
		"url: postgres://me:hunter2@kept/db",
		"url: https://kept/x?a=1&token=hunter2",
		"requirepass hunter2\nkept 1",
		"export DB_PASS=hunter2\nkept=1",
		"<password>hunter2</password>\n<kept/>",
		"proxy_pass http://me:hunter2@kept;",
		"add_it X \"Bearer hunter2hunter2\"; # kept",
		"kept\n-----BEGIN EC PRIVATE KEY-----\nhunter2\n-----END EC PRIVATE KEY-----\n",
		"kept\n-----BEGIN PRIVATE KEY-----\nhunter2",
	} {
		if got := Text(text); strings.Contains(got, "hunter2") || !strings.Contains(got, "kept") || !strings.Contains(got, Hidden) {
			t.Errorf("%q became %q", text, got)
		}
	}
	const plain = "receivers:\n  otlp: {endpoint: 'http://a:4317'}\n\nlimit:\n  value: 3\nproxy_pass http://a;"
	if got := Text(plain); got != plain {
		t.Errorf("a text without secrets became %q", got)
	}
}

func FuzzAPasswordOnALineOfItsOwnIsHidden(f *testing.F) {
	f.Add("a: 'b\n", "c: \"d\"")
	f.Fuzz(func(t *testing.T, before, after string) {
		const secret = "hunter2-hunter2"
		if got := Text(before + "\npassword: " + secret + "\n" + after); strings.Contains(got, secret) && !strings.Contains(before+after, "hunter") {
			t.Errorf("got %q", got)
		}
	})
}
