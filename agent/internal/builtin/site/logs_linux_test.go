package site_test

import (
	"context"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

func TestAnotherUsersLogrotateDoesNotKeepTheLogsOpen(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("needs root, to run a program as another user")
	}
	s := webserver.Start(t, service.Nginx)
	s.Agent(ssl.Config{}).Must(t, create, args{"domain": "a.test"})
	const nobody = 65534
	program, log := filepath.Join(s.Dir, "logrotate"), filepath.Join(s.Sites.LogDir, "yakgate-a.test.access.log")
	must(t, os.Symlink(testbed.Program(t, "sleep"), program))
	cmd := exec.CommandContext(t.Context(), program, "600")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	must(t, os.Chown(log, nobody, -1))

	ctx, cancel := context.WithCancel(t.Context())
	var guard sync.WaitGroup
	defer guard.Wait()
	defer cancel()
	sites := site.New(s.Sites, s.StateDir(), service.NewSet(s.Services))
	guard.Go(func() { sites.GuardLogs(ctx, slog.New(slog.DiscardHandler)) })
	testbed.Eventually(t, "the log to be root's again", func() bool {
		var stat syscall.Stat_t
		return syscall.Stat(log, &stat) == nil && stat.Uid == 0
	})
}
