//go:build unix

package site_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

func TestAReloadThatFailsAfterThePassedTestIsUndoneAndQuotesTheServer(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		include := dataOf(t, a.Must(t, create, args{"domain": "a.test"})).IncludeFile
		other := httptest.NewServer(http.NotFoundHandler())
		defer other.Close()
		directive, quote := "listen "+other.Listener.Addr().String()+";", "Address already in use"
		if s.Name == service.Apache {
			directive, quote = "CustomLog "+s.Dir+"/empty common", "could not open transfer log file"
		}
		webserver.WriteFile(t, strings.Replace(include, "a.test", "b.test", 1), directive+"\n")
		before := s.Files(t)
		if e := a.Refused(t, fault.ExecutionFailed, quote, create, args{"domain": "b.test"}); !strings.Contains(e.Details["output"], quote) {
			t.Errorf("the details are %v", e.Details)
		}
		s.Unchanged(t, before)
		s.Serves(t, "http://a.test/", "is ready")
	})
}

func TestASiteWhoseBackendDoesNotAnswerIsCreatedWithAWarning(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	a := s.Agent(ssl.Config{})
	live, untrusted := httptest.NewServer(http.NotFoundHandler()), httptest.NewTLSServer(http.NotFoundHandler())
	defer live.Close()
	defer untrusted.Close()
	dead := testbed.FreeAddr(t)
	for _, c := range []struct {
		with args
		want string
	}{
		{args{"proxy_to": dead}, "connection refused"},
		{args{"proxy_to": dead}, "connection refused"}, // A repeat changes nothing, and looks again.
		{args{"proxy_to": dead, "suspended": true}, ""},
		{args{"proxy_to": live.URL}, ""},
		{args{"proxy_to": "http://no-such-upstream.invalid:81"}, "lookup no-such-upstream.invalid"},
		{args{"proxy_to": strings.Replace(untrusted.URL, "127.0.0.1", "localhost", 1)}, "lookup localhost"}, // nginx reads no hosts file.
		{args{"php_fpm": "stopped"}, "stopped.sock"},
	} {
		c.with["domain"] = "a.test"
		result := a.Must(t, create, c.with)
		var data struct {
			Warnings      []string
			UpstreamError string `json:"upstream_error"`
		}
		must(t, json.Unmarshal(result.Data, &data))
		warned := []bool{len(data.Warnings) == 1, data.UpstreamError != "", strings.Contains(result.Summary, "does not answer")}
		for _, got := range warned {
			if got != (c.want != "") || !strings.Contains(data.UpstreamError, c.want) {
				t.Errorf("%v gave %q and %+v; want %q", c.with, result.Summary, data, c.want)
				break
			}
		}
	}
}

func TestLogsAreClosedToOtherUsersAndAPurgeRemovesTheirCopies(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		log := func(name string) string { return filepath.Join(s.Sites.LogDir, name) }
		operators := []string{log("access.log"), log("yakgate-gateway.log")}
		for _, name := range []string{"yakgate-a.test.access.log.2.gz", "yakgate-a.test.error.log-20270101", "yakgate-a.test.org.error.log.1"} {
			webserver.WriteFile(t, log(name), "")
		}
		for _, path := range operators {
			webserver.WriteFile(t, path, "")
		}
		must(t, os.Symlink(log("access.log"), log("yakgate-b.test.access.log.1")))
		a.Must(t, create, args{"domain": "a.test"})
		logs, err := filepath.Glob(log("yakgate-a*"))
		must(t, err)
		for _, path := range slices.Concat(logs, operators) {
			info, err := os.Stat(path)
			must(t, err)
			if open := info.Mode()&0o007 != 0; open != slices.Contains(operators, path) {
				t.Errorf("%s has the mode %v", path, info.Mode())
			}
		}
		a.Must(t, remove, args{"domain": "a.test", "purge": true})
		if left, _ := filepath.Glob(log("yakgate-a*")); len(logs) != 5 || len(left) != 1 {
			t.Errorf("a purge left %v of %v", left, logs)
		}
	})
}
