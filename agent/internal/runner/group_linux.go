package runner

import (
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/agent/internal/process"
)

func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // if unreadable, the leader's start time suffices
	return strings.TrimSpace(string(id))
}

func identifyGroup(pgid int) journal.ProcessGroup {
	leader, _ := process.Stat(pgid)
	return journal.ProcessGroup{ID: pgid, Boot: bootID(), Session: leader.Session, Born: leader.StartTicks}
}

// groupAlive reports whether the recorded group, and not a later one with its ID, has a live member. The kernel
// does not reuse an ID while a group has it, so a leader with another start time proves that the group is gone.
func groupAlive(g journal.ProcessGroup) bool {
	if g.ID <= 1 || g.Boot != bootID() || errors.Is(syscall.Kill(-g.ID, 0), syscall.ESRCH) {
		return false
	}
	leader, found := process.Stat(g.ID)
	if found && leader.StartTicks != g.Born {
		return false
	}
	if found && !leader.Exited && leader.Group == g.ID {
		return true
	}
	// The list is empty only if /proc cannot be read. The group is then assumed to be alive.
	all := process.List()
	return len(all) == 0 || slices.ContainsFunc(all, func(p process.Info) bool {
		return p.Group == g.ID && (g.Born == 0 || p.Session == g.Session)
	})
}

func stopGroup(g journal.ProcessGroup) {
	_ = syscall.Kill(-g.ID, syscall.SIGTERM) // the caller checks whether the group is gone
}

func killGroup(g journal.ProcessGroup) {
	_ = syscall.Kill(-g.ID, syscall.SIGKILL) // the caller checks whether the group is gone
}
