package redisstore

import (
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestURLsAreRead(t *testing.T) {
	for url, want := range map[string]target{
		"REDIS://host/\r\n":    {addrs: []string{"host:6379"}},
		"rediss://:pw@[::1]/2": {secure: true, addrs: []string{"[::1]:6379"}, login: login{"", "pw"}, db: 2},
		"redis+cluster://u:a%2Fb@c@h1:1,h2?prefix=blue:": {
			deployment: cluster, addrs: []string{"h1:1", "h2:6379"}, login: login{"u", "a/b@c"}, prefix: "blue:",
		},
		"rediss+sentinel://h1,h2:2/Main/4?sentinel_password=s": {
			deployment: sentinel, secure: true, addrs: []string{"h1:26379", "h2:2"}, master: "Main", db: 4, sentinelLogin: login{"", "s"},
		},
	} {
		if want.prefix == "" {
			want.prefix = "yakgate:"
		}
		if got, err := parseURL(url); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %+v, %v", url, got, err)
		}
	}
}

func TestBadURLsAreRefusedWithoutShowingThePassword(t *testing.T) {
	for url, remedy := range map[string]string{
		"s3cret@host:6379":                          "must begin",
		"redis+ring://host":                         "must begin",
		"redis://user:s3cret":                       "host:port",
		"redis://s3cret@host":                       "colon",
		"redis://:s3cret/x@host":                    "percent-encoded",
		"redis://:s3cret%@host":                     "percent-encoded",
		"redis://:s3cret@":                          "host:port",
		"redis://:s3cret@a,b":                       "several addresses",
		"redis://host/s3cret":                       "database number",
		"redis+cluster://host/1":                    "only one",
		"redis+sentinel://:s3cret@host":             "NAME",
		"redis+sentinel://h/m?sentinel_password=%z": "percent-encoded",
		"redis://host?prefix={s3cret}":              "prefix",
		"rediss://host?skip_verify=s3cret":          "unknown option",
	} {
		_, err := Open(t.Context(), Options{URL: url})
		if wantError(t, err, fault.InvalidArgs, remedy); strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q shows the password", err)
		}
	}
}

func TestCertificateFilesAreCheckedAtOnce(t *testing.T) {
	cert, key := testbed.SelfSigned(t)
	for remedy, o := range map[string]Options{
		"begin it with rediss": {URL: "redis://host", CAFile: cert},
		"cannot read":          {URL: "rediss://host", CAFile: cert + ".missing"},
		"no PEM certificate":   {URL: "rediss://host", CAFile: key},
		"its key file":         {URL: "rediss://host", CertFile: cert},
	} {
		_, err := configure(o)
		wantError(t, err, fault.InvalidArgs, remedy)
	}
	text, err := os.ReadFile(cert)
	must(t, err)
	must(t, os.WriteFile(cert, []byte("\uFEFF"+strings.ReplaceAll(string(text), "\n", "\r\n")), 0o600))
	_, err = configure(Options{URL: "rediss://host", CAFile: cert, CertFile: cert, KeyFile: key})
	must(t, err)
}

func TestDurabilityIsReadByName(t *testing.T) {
	for name, want := range map[string]Durability{"": Memory, "replica": Replica, "ALL\r\n": All} {
		if got, err := ParseDurability(name); got != want || err != nil {
			t.Errorf("%q gave %q, %v", name, got, err)
		}
	}
	_, err := ParseDurability("most")
	wantError(t, err, fault.InvalidArgs, "memory, replica or all")
}

func FuzzParseURL(f *testing.F) {
	f.Add("rediss+sentinel://u:p%40@h1:1,[::1]/name/2?prefix=a:&sentinel_password=x")
	f.Fuzz(func(t *testing.T, url string) {
		got, err := parseURL(url)
		if err != nil && !fault.Is(err, fault.InvalidArgs) {
			t.Fatal(err)
		}
		if err == nil && (len(got.addrs) == 0 || strings.ContainsAny(got.prefix, "{}")) {
			t.Fatalf("accepted as %+v", got)
		}
	})
}

func FuzzServerReplies(f *testing.F) {
	f.Add("redis_version:7.2.1\r\nrole:master\r\n")
	f.Add("a 127.0.0.1:1@2 slave,fail b 0 0 1 disconnected\n")
	f.Fuzz(func(t *testing.T, text string) {
		if parseInfo(text).primary && !strings.Contains(text, "role:master") {
			t.Error("took a server for a primary")
		}
		if knownReplicas(text, "b") > int64(strings.Count(text, "\n")+1) {
			t.Error("counted more replicas than nodes")
		}
		if !strings.Contains(sameHost(text, "host:1"), ":") {
			t.Error("made an address without a port")
		}
	})
}
