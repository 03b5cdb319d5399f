package site_test

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/webproc"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

func TestASiteThatNginxsWorkersHaveNoFilesForIsRefused(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	a := s.Agent(ssl.Config{})
	a.Must(t, create, args{"domain": "a.test"})
	editFile(t, s.MainFile, func(text string) string { return "worker_rlimit_nofile 128;\n" + text })
	a.Refused(t, fault.LimitExceeded, "raise worker_rlimit_nofile", create, args{"domain": "b.test"})
	a.Must(t, remove, args{"domain": "a.test"})
}

func TestAtAHardLimitOnOpenFilesOnlyANewSiteIsRefused(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	a := s.Agent(ssl.Config{})
	a.Must(t, create, args{"domain": "a.test"})
	const limit = site.FewestSpareFiles
	must(t, unix.Prlimit(s.Process.Pid(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}, nil))
	nginx := webproc.Process(s.Process.Pid())
	if nginx.RaiseFileLimit(limit + 1); nginx.FileLimit() > limit {
		t.Skip("this user may raise a hard limit")
	}
	before := s.Files(t)
	a.Refused(t, fault.LimitExceeded, "may not raise its hard limit", create, args{"domain": "b.test"})
	s.Unchanged(t, before)
	a.Must(t, applyCertificate, webserver.NewKeyPair(t, "a.test").Apply("a.test"))
	a.Must(t, remove, args{"domain": "a.test"})
}

func TestApachesPipedLogsDoNotCountAsOldProcesses(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Apache)
	editFile(t, s.MainFile, func(text string) string {
		return strings.Replace(text, "ServerLimit 64", "ServerLimit 8", 1) + strings.Repeat("CustomLog \"|/bin/cat\" common\n", 8)
	})
	a := s.Agent(ssl.Config{})
	a.Must(t, create, args{"domain": "a.test"}) // This reload starts the programs.
	a.Must(t, create, args{"domain": "b.test"})
}
