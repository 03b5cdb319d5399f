package commandspec

import (
	"encoding/json"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"unicode"

	"github.com/yakgate/yakgate/internal/base/fault"
)

func TestABadSettingOfASiteIsRefusedByField(t *testing.T) {
	for setting, field := range map[string]string{
		`"hsts": {"preload": true}`:                                   "hsts",
		`"hsts": true, "headers": {"strict-transport-security": "a"}`: "headers.strict-transport-security",
		`"max_body": 0`:                     "max_body",
		`"max_body": "1.5m"`:                "max_body",
		`"max_body": "999999999999g"`:       "max_body",
		`"timeout_sec": 0`:                  "timeout_sec",
		`"headers": {"X-A": "a\r\nX-B: b"}`: "headers.X-A",
		`"headers": {"X-A": "` + strings.Repeat("a", 8001) + `"}`:                            "headers.X-A",
		`"headers": {"X A": "a"}`:                                                            "headers.X A",
		`"headers": {"X-A": "a", "x-a": "b"}`:                                                "headers.x-a",
		`"headers": {"Content-Length": "1"}`:                                                 "headers.Content-Length",
		`"redirects": [{"from": "old", "to": "/b"}]`:                                         "redirects[0].from",
		`"redirects": [{"from": "/a?b", "to": "/b"}]`:                                        "redirects[0].from",
		`"redirects": [{"from": "/a%0a", "to": "/b"}]`:                                       "redirects[0].from",
		`"redirects": [{"from": "/a", "to": "/b\n"}]`:                                        "redirects[0].to",
		`"redirects": [{"from": "/a", "to": "//b.com"}]`:                                     "redirects[0].to",
		`"redirects": [{"from": "/a", "to": "javascript:b"}]`:                                "redirects[0].to",
		`"redirects": [{"from": "/a", "to": "https://$host/"}]`:                              "redirects[0].to",
		`"redirects": [{"from": "/a", "to": "/%61?b"}]`:                                      "redirects[0].to",
		`"redirects": [{"from": "/a", "to": "/a/b", "prefix": true}]`:                        "redirects[0].to",
		`"redirects": [{"from": "/a", "to": "/b?c", "prefix": true}]`:                        "redirects[0].to",
		`"redirects": [{"from": "/a", "to": "/b", "host": "b.com"}]`:                         "redirects[0].host",
		`"redirects": [{"from": "/a", "to": "/b", "status": 200}]`:                           "redirects[0].status",
		`"deny": ["/a", "data"]`:                                                             "deny[1]",
		`"deny": ["/a/../b"]`:                                                                "deny[0]",
		`"deny": ["/a//b"]`:                                                                  "deny[0]",
		`"deny": ["/*a*"]`:                                                                   "deny[0]",
		`"deny": ["0.0.0.0/0"]`:                                                              "deny[0]",
		`"basic_auth": [{"user": "a:b", "password": "hunter2"}]`:                             "basic_auth[0].user",
		`"basic_auth": [{"user": "a"}, {"user": "a"}]`:                                       "basic_auth[1].user",
		`"basic_auth": [{"user": "a", "password": "hunter2\n"}]`:                             "basic_auth[0].password",
		`"basic_auth": [{"user": "a", "password": "` + strings.Repeat("hunter2", 11) + `"}]`: "basic_auth[0].password",
	} {
		err := MustBuiltin(SiteCreate).Check([]byte(`{"domain": "a.com", ` + setting + `}`))
		if !fault.Is(err, fault.InvalidArgs) || fault.From(err).Details["field"] != field || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.100s: got %v, want a refusal of %s", setting, err, field)
		}
	}
}

func TestACommonMistakeInASitesSettingsGetsItsRemedy(t *testing.T) {
	for setting, remedy := range map[string]string{
		`"redirects": [{"from": "/star/*", "to": "/b"}]`: "set prefix",
		`"max_body": "1.5g"`:                             "no fraction",
		`"headers": []`:                                  "PHP",
	} {
		err := MustBuiltin(SiteCreate).Check([]byte(`{"domain": "a.com", ` + setting + `}`))
		if !fault.Is(err, fault.InvalidArgs) || !strings.Contains(err.Error(), remedy) {
			t.Errorf("%s: got %v, want a refusal with %q", setting, err, remedy)
		}
	}
}

func TestRedirectsAreRefusedOnlyIfTheyLoop(t *testing.T) {
	for redirects, loops := range map[string]bool{
		`{"from": "/", "prefix": true, "to": "https://a.com"}`:                                           true,
		`{"from": "/a", "to": "http://WWW.a.com:80/%61?b"}`:                                              true,
		`{"from": "/a", "to": "/b"}, {"from": "/b", "to": "/a"}`:                                         true,
		`{"from": "/a", "to": "/b", "host": "www.a.com"}, {"from": "/b", "to": "/a"}`:                    true,
		`{"from": "/a", "to": "/b", "prefix": true}, {"from": "/b", "to": "/a/c", "prefix": true}`:       true,
		`{"from": "/a", "to": "/", "prefix": true}, {"from": "/x", "to": "/a/x"}`:                        true,
		`{"from": "/", "to": "https://b.com"}, {"from": "/", "to": "https://a.com", "prefix": true}`:     true,
		`{"from": "/", "to": "https://www.a.com", "host": "a.com"}, {"from": "/", "to": "http://a.com"}`: true,

		`{"from": "/", "prefix": true, "to": "https://a.com", "host": "www.a.com"}`:                    false,
		`{"from": "/", "prefix": true, "to": "https://a.com:8443"}`:                                    false,
		`{"from": "/", "prefix": true, "to": "https://another-site.eu.a.com"}`:                         false,
		`{"from": "/a", "to": "/b"}, {"from": "/b", "to": "/c"}`:                                       false,
		`{"from": "/a", "to": "/b", "host": "www.a.com"}, {"from": "/b", "to": "/a", "host": "a.com"}`: false,
		`{"from": "/a", "to": "/b", "prefix": true}, {"from": "/b", "to": "/ab"}`:                      false,
		`{"from": "/a", "to": "/b"}, {"from": "/b", "to": "/c"}, {"from": "/b", "to": "/a"}`:           false,
	} {
		err := MustBuiltin(SiteCreate).Check([]byte(`{"domain": "a.com", "aliases": ["www.a.com", "*.eu.a.com"], "redirects": [` + redirects + `]}`))
		if (err != nil) != loops || loops && !strings.Contains(err.Error(), "loop") {
			t.Errorf("%s: got %v, want a refusal: %t", redirects, err, loops)
		}
	}
}

func TestASizeMayBeWrittenAsPeopleWriteIt(t *testing.T) {
	for _, text := range []string{`67108864`, `"67108864"`, `"64m"`, `"64M"`, `"64MB"`, `" 64 MiB "`, `"65536k"`} {
		var size ByteSize
		if err := json.Unmarshal([]byte(text), &size); size != 64<<20 {
			t.Errorf("%s is %d, %v", text, size, err)
		}
	}
}

func TestOnlyThePasswordsOfASiteAreSecret(t *testing.T) {
	public, _, err := MustBuiltin(SiteCreate).Redact([]byte(`{"domain":"a.com","basic_auth":[{"user":"ann","password":"hunter2"}]}`))
	if string(public) != `{"basic_auth":[{"password":"[secret]","user":"ann"}],"domain":"a.com"}` {
		t.Errorf("got %s, %v", public, err)
	}
}

func TestArgsWithNoSettingsEncodeAsAnOlderAgentTakesThem(t *testing.T) {
	text, err := json.Marshal(SiteCreateArgs{Domain: "a.com"})
	if string(text) != `{"domain":"a.com","aliases":null,"root":"","php_fpm":"","proxy_to":"","dry_run":false}` {
		t.Errorf("got %s, %v", text, err)
	}
}

func FuzzAcceptedSettingsAreInOneFormAndOnOneLine(f *testing.F) {
	for _, seed := range []string{"/a b/é%20%", "https://Bücher.example:8443?a=${b}#c", "http://[::1]/\\\"", "*.sql", "::ffff:192.0.2.1", "192.0.2.7/24", "64 MiB", "/ ?"} {
		f.Add(seed)
	}
	urlText := regexp.MustCompile(`^[!#-;=?-\[\]_a-z~]+$`)
	f.Fuzz(func(t *testing.T, value string) {
		for _, setting := range []map[string]any{
			{"max_body": value}, {"deny": []string{value}}, {"headers": map[string]string{"X": value}}, {"headers": map[string]string{value: "a"}},
			{"redirects": []SiteRedirect{{From: value, To: "/to"}}}, {"redirects": []SiteRedirect{{From: "/from", To: value}}},
			{"basic_auth": []SiteUser{{User: value, Password: value}}},
		} {
			setting["domain"] = "a.com"
			text, _ := json.Marshal(setting)
			first, err := ParseSiteCreate(text)
			if err != nil {
				continue
			}
			text, _ = json.Marshal(first)
			if again, err := ParseSiteCreate(text); err != nil || !reflect.DeepEqual(again.SiteSettings, first.SiteSettings) {
				t.Fatalf("%q became %+v, and then %+v, %v", value, first, again, err)
			}
			if strings.ContainsFunc(value, unicode.IsControl) {
				t.Fatalf("%q was accepted as %s", value, text)
			}
			for _, r := range first.Redirects {
				if !urlText.MatchString(r.To) {
					t.Fatalf("%q became the target %q", value, r.To)
				}
			}
		}
	})
}
