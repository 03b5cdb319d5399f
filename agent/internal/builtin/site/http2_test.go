package site

import (
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
)

func TestEachBuildOfNginxGetsItsOwnFormOfHTTP2(t *testing.T) {
	const module = "\nconfigure arguments: --with-http_ssl_module --with-http_v2_module\n"
	for build, want := range map[string]vhost.HTTP2{
		"nginx version: nginx/1.22.1" + module:          vhost.HTTP2ListenOption,
		"nginx version: nginx/1.25.0" + module:          vhost.HTTP2ListenOption,
		"nginx version: nginx/1.25.1 (Ubuntu)" + module: vhost.HTTP2Directive,
		"nginx version: openresty/1.27.1.2" + module:    vhost.HTTP2Directive,
		"nginx version: nginx/1.26.0\n":                 vhost.NoHTTP2,
		"":                                              vhost.NoHTTP2,
	} {
		if got := nginxHTTP2(build); got != want {
			t.Errorf("%q: got %d, want %d", build, got, want)
		}
	}
}

func FuzzAnyOutputOfNginxIsRead(f *testing.F) {
	f.Add("nginx version: nginx/1.99999999999999999999.1 --with-http_v2_module")
	f.Fuzz(func(t *testing.T, build string) {
		if nginxHTTP2(build) != vhost.NoHTTP2 && !nginxVersionLine.MatchString(build) {
			t.Errorf("%q has no version, and got HTTP/2", build)
		}
	})
}
