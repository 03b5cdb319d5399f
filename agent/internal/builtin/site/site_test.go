//go:build unix

package site_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

const create, remove = "SITE_CREATE", "SITE_DELETE"

type args = webserver.Args

func TestMain(m *testing.M) {
	webserver.RunCrash()
	m.Run()
}

func each(t *testing.T, test func(t *testing.T, s *webserver.Server, a *webserver.Agent)) {
	t.Parallel()
	webserver.Each(t, func(t *testing.T, s *webserver.Server) { test(t, s, s.Agent(ssl.Config{})) })
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestMakingAndDescribingTheSitesTouchesNothing(t *testing.T) {
	dir := t.TempDir()
	sites, host := site.New(site.Config{SitesDir: filepath.Join(dir, "www")}, filepath.Join(dir, "state"), service.NewSet(nil)), &agentv1.Host{}
	sites.Describe(host)
	must(t, sites.Recover(t.Context()))
	if left, _ := os.ReadDir(dir); len(left) > 0 || len(host.Sites) > 0 {
		t.Errorf("made %v, described %v", left, host)
	}
}

func TestASiteIsShownCreatedUpdatedAndDeletedAndEachRepeatChangesNothing(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		empty := s.Files(t)
		var data struct {
			WouldChange bool `json:"would_change"`
			Diff        string
		}
		result := a.Must(t, create, args{"domain": "shop.test", "dry_run": true})
		must(t, json.Unmarshal(result.Data, &data))
		if result.Changed || !data.WouldChange || !strings.Contains(data.Diff, "+++ "+s.IncludeDir) || !strings.Contains(data.Diff, " shop.test") {
			t.Errorf("dry run: %+v %s", result, data.Diff)
		}
		s.Unchanged(t, empty)

		job := new(commandtest.Job)
		result, err := a.Run(t.Context(), job, create, args{"domain": "Shop.TEST.", "aliases": []string{"www.shop.test"}})
		must(t, err)
		if !result.Changed || len(result.Artifacts) != 2 || !slices.Equal(job.Steps(), createSteps) {
			t.Errorf("create: %+v after %v", result, job.Steps())
		}
		s.Serves(t, "http://www.shop.test/", "shop.test is ready")
		s.Denies(t, "http://stranger.test/index.html")
		if got := a.Host().Sites; len(got) != 1 || got[0].Domain != "shop.test" || got[0].Kind != "static" || got[0].WebServer != s.Name {
			t.Errorf("described %v", got)
		}
		created := s.Files(t)
		if a.Must(t, create, args{"domain": "shop.test", "aliases": []string{"www.shop.test"}}).Changed {
			t.Error("a repeat changed something")
		}
		a.Must(t, remove, args{"domain": "shop.test", "purge": true, "dry_run": true})
		a.Refused(t, fault.InvalidArgs, "alias of the site shop.test", remove, args{"domain": "www.shop.test"})
		s.Unchanged(t, created)

		webserver.WriteFile(t, filepath.Join(s.Sites.SitesDir, "shop.test", "my site", "index.html"), "second")
		a.Must(t, create, args{"domain": "shop.test", "root": "my site"})
		s.Serves(t, "http://shop.test/", "second")
		s.Denies(t, "http://www.shop.test/index.html")

		if !a.Must(t, remove, args{"domain": "shop.test"}).Changed || a.Must(t, remove, args{"domain": "shop.test"}).Changed {
			t.Error("only the first delete should change something")
		}
		s.Denies(t, "http://shop.test/index.html")
		if s.Files(t)["sites/shop.test/my site/index.html"] != "second" || len(a.Host().Sites) > 0 {
			t.Error("a delete should keep the content and drop the site")
		}
		a.Must(t, remove, args{"domain": "shop.test", "purge": true})
		s.Unchanged(t, empty)
	})
}

func TestInternationalWildcardAndLongNamesAreServedAndTheMostSpecificWins(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		long := strings.Repeat("x", 60) + ".example.test"
		longest := strings.Repeat(strings.Repeat("y", 62)+".", 3) + strings.Repeat("z", 59) + ".test"
		for _, domain := range []string{"bücher.example", "*.example.test", "*.eu.example.test", long, longest} {
			result := a.Must(t, create, args{"domain": domain})
			if strings.ContainsAny(result.Artifacts[0].Ref, "*ü") {
				t.Errorf("%s is no safe file name", result.Artifacts[0].Ref)
			}
		}
		for host, domain := range map[string]string{
			"xn--bcher-kva.example": "xn--bcher-kva.example", "a.example.test": "*.example.test", "a.eu.example.test": "*.eu.example.test",
			long: long, longest: longest,
		} {
			s.Serves(t, "http://"+host+"/", "<p>"+domain+" is ready")
		}
	})
}

func TestALongNameWorksWhereTheOperatorHasSetSmallHashBuckets(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	webserver.WriteFile(t, filepath.Join(s.IncludeDir, "tuning.conf"), "server_names_hash_bucket_size 64;\n")
	a, names := s.Agent(ssl.Config{}), []string{strings.Repeat("x", 60) + ".example.test", strings.Repeat("x", 41) + ".test", strings.Repeat("x", 42) + ".test"}
	a.Must(t, create, args{"domain": names[0], "aliases": names[1:]})
	for _, name := range names {
		s.Serves(t, "http://"+name+"/", "is ready")
	}
}

func operatorSite(s *webserver.Server, name string) string {
	if s.Name == service.Nginx {
		return fmt.Sprintf("server { listen %s; server_name %s; return 404; }\n", s.HTTPAddr(), name)
	}
	return fmt.Sprintf("<VirtualHost %s>\nServerName own.invalid\nServerAlias %s\n</VirtualHost>\n", s.HTTPAddr(), name)
}

func TestWhatBelongsToAnotherSiteOrToTheOperatorIsRefusedByName(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		a.Must(t, create, args{"domain": "first.test", "aliases": []string{"www.first.test"}})
		webserver.WriteFile(t, filepath.Join(s.IncludeDir, "zzz.conf"), operatorSite(s, "Operator.test"))
		webserver.WriteFile(t, filepath.Join(s.IncludeDir, "zz-yakgate-site-squat.test.conf"), "# the operator's\n")
		must(t, os.Symlink(filepath.Join(s.Dir, "etc"), filepath.Join(s.Sites.SitesDir, "link")))
		before := s.Files(t)
		a.Refused(t, fault.Conflict, "the site first.test", create, args{"domain": "b.test", "aliases": []string{"WWW.first.test"}})
		a.Refused(t, fault.Conflict, "the site first.test", create, args{"domain": "www.first.test"})
		a.Refused(t, fault.Conflict, "zzz.conf", create, args{"domain": "operator.test"})
		a.Refused(t, fault.Conflict, "not a file that the agent wrote", create, args{"domain": "squat.test"})
		a.Refused(t, fault.Conflict, "the site first.test", create, args{"domain": "b.test", "root": s.Sites.SitesDir + "/first.test/private"})
		for _, root := range []string{s.Dir + "/etc", s.Sites.SitesDir, s.Sites.SitesDir + "-2/a", s.Sites.SitesDir + "/.acme", s.Sites.SitesDir + "/link/a", "../first.test", "a;b"} {
			a.Refused(t, fault.InvalidArgs, "root: ", create, args{"domain": "b.test", "root": root})
		}
		a.Refused(t, fault.InvalidArgs, "php_fpm: this host has no pool", create, args{"domain": "b.test", "php_fpm": s.Dir + "/other.sock"})
		a.Must(t, remove, args{"domain": "operator.test", "purge": true})
		s.Unchanged(t, before)
	})
}

func TestASiteServesNoLinkHiddenFileOrSourceAndAPurgeFollowsNoLink(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		outside, root := filepath.Join(s.Dir, "outside"), filepath.Join(s.Sites.SitesDir, "customer", "a")
		webserver.WriteFile(t, filepath.Join(outside, "secret.txt"), "secret")
		for _, name := range []string{".env", ".git/config", "config.php", "page.phtml", "folder/file.txt", ".well-known/security.txt"} {
			webserver.WriteFile(t, filepath.Join(root, name), "text")
		}
		must(t, os.Symlink(outside, filepath.Join(root, "out")))
		a.Must(t, create, args{"domain": "a.test", "root": root})
		s.Serves(t, "http://a.test/.well-known/security.txt", "text")
		for _, path := range []string{"out/secret.txt", ".env", ".git/config", "config.php", "page.phtml", "folder/"} {
			s.Denies(t, "http://a.test/"+path)
		}

		customer, moved := filepath.Dir(root), filepath.Join(s.Sites.SitesDir, "moved")
		must(t, os.Rename(customer, moved))
		must(t, os.Symlink("moved", customer))
		s.Denies(t, "http://a.test/folder/file.txt")
		_, err := a.Run(t.Context(), new(commandtest.Job), remove, args{"domain": "a.test", "purge": true})
		if _, kept := s.Files(t)["sites/moved/a/.env"]; !fault.Is(err, fault.Conflict) || !kept {
			t.Errorf("a purge through a link gave %v, and kept the files: %t", err, kept)
		}
		must(t, os.Remove(customer))
		must(t, os.Rename(moved, customer))
		a.Must(t, remove, args{"domain": "a.test", "purge": true})
		if _, err := os.Lstat(root); err == nil || s.Files(t)["outside/secret.txt"] != "secret" {
			t.Error("a purge should remove the link and keep its target")
		}
	})
}

func TestOwnedLinksAreFollowedWhereTheOperatorAllowsIt(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		s.Sites.FollowOwnedLinks = true
		folder := filepath.Join(s.Sites.SitesDir, "a.test")
		webserver.WriteFile(t, filepath.Join(folder, "release-1", "index.html"), "one")
		must(t, os.Symlink("release-1", filepath.Join(folder, "current")))
		must(t, os.Symlink("..", filepath.Join(folder, "up")))
		a := s.Agent(ssl.Config{})
		a.Must(t, create, args{"domain": "a.test", "root": "current"})
		s.Serves(t, "http://a.test/", "one")
		a.Refused(t, fault.InvalidArgs, "root: ", create, args{"domain": "a.test", "root": "up"})
	})
}

func TestAPHPSiteRunsItsScripts(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		s.StartPHP(t)
		root := filepath.Join(s.Sites.SitesDir, "php.test", "public")
		webserver.WriteFile(t, filepath.Join(root, "index.php"), `<?php echo 6 * 7, " ", $_SERVER["REQUEST_URI"];`)
		webserver.WriteFile(t, filepath.Join(root, "upload.txt"), `<?php echo 6 * 7;`)
		s.Agent(ssl.Config{}).Must(t, create, args{"domain": "php.test", "php_fpm": true})
		s.Serves(t, "http://php.test/", "42 /")
		s.Serves(t, "http://php.test/cart/7?a=b", "42 /cart/7?a=b")
		s.Denies(t, "http://php.test/upload.txt/x.php")
	})
}

func TestAProxySitePassesRequestsOnAndABadUpstreamHarmsNoOtherSite(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprintf(w, "%s %s %s", r.Host, r.RequestURI, r.Header.Get("X-Forwarded-Proto"))
		}))
		defer app.Close()
		a.Must(t, create, args{"domain": "app.test", "proxy_to": strings.Replace(app.URL, "127.0.0.1", "localhost", 1)})
		s.Serves(t, "http://app.test/a/b?c=d", "app.test /a/b?c=d http")
		stop := s.Poll(t, "http://app.test/", "app.test")
		defer stop()

		// No request goes to this site, for which Apache would ask the system's DNS.
		a.Must(t, create, args{"domain": "gone.test", "proxy_to": "http://no-such-upstream.invalid:81"})
		a.Must(t, "SERVICE_RELOAD", args{"service": s.Name})
		a.Must(t, create, args{"domain": "loop.test", "proxy_to": s.HTTPAddr()})
		if status, _, err := s.Fetch(t.Context(), "http://loop.test/", nil); status != http.StatusForbidden {
			t.Errorf("a loop gave %d, %v", status, err)
		}
		stop()
		s.Process.Stop()
		s.Process.Restart()
		s.Process.AwaitPort(s.HTTPAddr())
		s.Serves(t, "http://app.test/", "app.test")
	})
}

func TestAnHTTPSUpstreamIsUsedOnlyIfItsCertificateVerifies(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		// The upstream is Pebble. nginx finds it in the test's DNS, and Apache in the hosts file.
		ca := s.StartCA(t, time.Hour)
		target := strings.NewReplacer("127.0.0.1", "localhost", "/dir", "").Replace(ca.SSL.DirectoryURL)
		s.Sites.Resolvers, s.Sites.UpstreamRoots = []string{ca.DNSAddr}, ca.SSL.CARoots[0]
		if summary := s.Agent(ssl.Config{}).Must(t, create, args{"domain": "a.test", "proxy_to": target}).Summary; strings.Contains(summary, "does not answer") {
			t.Errorf("the summary is %q", summary)
		}
		s.Serves(t, "http://a.test/dir", "newAccount")
		s.Sites.UpstreamRoots = ca.SSL.CARoots[1]
		wantSeen(t, s.Agent(ssl.Config{}).Must(t, create, args{"domain": "b.test", "proxy_to": target}).Summary, "failed to verify certificate")
		s.Denies(t, "http://b.test/dir")
	})
}

func TestAConfigurationThatWasBrokenIsReportedAsThatAndLeft(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		a.Must(t, create, args{"domain": "a.test"})
		webserver.WriteFile(t, filepath.Join(s.IncludeDir, "typo.conf"), "nonsense here;\n")
		before := s.Files(t)
		for _, commandType := range []string{create, remove} {
			if e := a.Refused(t, fault.WrongState, "already broken", commandType, args{"domain": "a.test"}); !strings.Contains(e.Message, "typo.conf") {
				t.Errorf("%v does not name the file", e)
			}
		}
		s.Unchanged(t, before)
		s.Serves(t, "http://a.test/", "is ready")
	})
}

func TestTheNextChangeRepairsADeletedLogFolder(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		a.Must(t, create, args{"domain": "a.test"})
		must(t, os.RemoveAll(s.Sites.LogDir))
		if result := a.Must(t, create, args{"domain": "b.test"}); !strings.Contains(result.Summary, "missing log folder") {
			t.Errorf("the summary is %q", result.Summary)
		}
		s.Serves(t, "http://a.test/", "is ready")
		_, err := os.Stat(filepath.Join(s.Sites.LogDir, "yakgate-a.test.access.log"))
		must(t, err)
	})
}

func TestAStoppedServerOrABadSettingIsNamed(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	s.Sites.ConfigDir = filepath.Join(s.Dir, "empty")
	s.Agent(ssl.Config{}).Refused(t, fault.WrongState, "does not include", create, args{"domain": "a.test"})
	s.Sites.ConfigDir, s.Sites.TLSDir = "", s.Dir+`/a"b`
	s.Agent(ssl.Config{}).Refused(t, fault.WrongState, "tls_dir", create, args{"domain": "a.test"})
	s.Process.Stop()
	s.Agent(ssl.Config{}).Refused(t, fault.WrongState, "nginx is not running", create, args{"domain": "a.test"})
	webserver.WriteFile(t, filepath.Join(s.Dir, "state", "sites", "b.test.json"), `{"format": 3}`)
	s.Agent(ssl.Config{}).Refused(t, fault.UnsupportedVersion, "format 3", create, args{"domain": "a.test"})
}

func TestJobsInDifferentLanesTakeTurns(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		errs := make([]error, 4)
		var jobs sync.WaitGroup
		for i := range errs {
			jobs.Go(func() {
				_, errs[i] = a.Run(t.Context(), new(commandtest.Job), create, args{"domain": fmt.Sprintf("s%d.test", i), "aliases": []string{fmt.Sprintf("shared%d.test", i/2)}})
			})
		}
		jobs.Wait()
		for i, err := range errs {
			if err == nil {
				s.Serves(t, fmt.Sprintf("http://shared%d.test/", i/2), fmt.Sprintf("s%d.test is ready", i))
			} else if !fault.Is(err, fault.Conflict) {
				t.Error(err)
			}
		}
		if got := a.Host().Sites; len(got) != 2 {
			t.Errorf("two aliases went to %v", got)
		}
	})
}

func TestAServiceCommandForTheWebServerWaitsForAChange(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	a := s.Agent(ssl.Config{})
	_, err := a.Run(t.Context(), &commandtest.Job{OnStep: func(step string) {
		if step != "verify" {
			return
		}
		ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
		defer cancel()
		stop := new(commandtest.Job)
		if _, err := a.Run(ctx, stop, "SERVICE_STOP", args{"service": "NGINX"}); !errors.Is(err, context.DeadlineExceeded) || len(stop.Steps()) > 0 {
			t.Errorf("a stop in mid-change gave %v after %v", err, stop.Steps())
		}
	}}, create, args{"domain": "a.test"})
	must(t, err)
}
