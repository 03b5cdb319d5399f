package harness

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/yakgate/yakgate/test/testbed"
)

// Supervisors returns the process IDs of the live supervisors that any run of the agent has started.
func (a *Agent) Supervisors() []int { return supervisorsOf(a.Dir) }

// KillWithSupervisors ends the agent and its supervisors, so that nobody sees how its commands end.
func (a *Agent) KillWithSupervisors() {
	a.t.Helper()
	a.Kill()
	killSupervisors(a.t, a.Dir)
}

// supervisorsOf knows a supervisor by its descriptor 4, which is its job's folder in the agent's state folder.
func supervisorsOf(stateDir string) (pids []int) {
	names, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, name := range names {
		dir := filepath.Dir(name)
		if folder, _ := os.Readlink(dir + "/fd/4"); !strings.HasPrefix(folder, stateDir+"/") {
			continue
		}
		if text, _ := os.ReadFile(name); strings.HasPrefix(string(text), "yak-supervisor\x00") {
			pid, _ := strconv.Atoi(filepath.Base(dir))
			pids = append(pids, pid)
		}
	}
	return pids
}

func killSupervisors(t testing.TB, stateDir string) {
	t.Helper()
	if _, err := os.Stat(filepath.Join(stateDir, "running")); err != nil {
		return
	}
	testbed.Eventually(t, "the supervisors to end", func() bool {
		pids := supervisorsOf(stateDir)
		for _, pid := range pids {
			_ = syscall.Kill(pid, syscall.SIGKILL) // It may have just ended.
		}
		return len(pids) == 0
	})
}

// RuntimeDir gives an agent a folder on a tmpfs, as it has under systemd.
func RuntimeDir(t testing.TB) Option {
	t.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "yakgate-test-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return Flags("--runtime-dir", dir)
}
