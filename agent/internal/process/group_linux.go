package process

import (
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"
)

func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // if unreadable, the leader's start time suffices
	return strings.TrimSpace(string(id))
}

// IdentifyGroup returns the group that has an ID now.
func IdentifyGroup(pgid int) Group {
	leader, _ := Stat(pgid)
	return Group{ID: pgid, Boot: bootID(), Session: leader.Session, Born: leader.StartTicks}
}

// Alive reports whether the recorded group, and not a later one with its ID, has a live member. The kernel
// does not reuse an ID while a group has it, so a leader with another start time proves that the group is gone.
func (g Group) Alive() bool {
	if g.ID <= 1 || g.Boot != bootID() || errors.Is(syscall.Kill(-g.ID, 0), syscall.ESRCH) {
		return false
	}
	leader, found := Stat(g.ID)
	if found && leader.StartTicks != g.Born {
		return false
	}
	if found && !leader.Exited && leader.Group == g.ID {
		return true
	}
	// The list is empty only if /proc cannot be read. The group is then assumed to be alive.
	all := List()
	return len(all) == 0 || slices.ContainsFunc(all, func(p Info) bool {
		return p.Group == g.ID && (g.Born == 0 || p.Session == g.Session)
	})
}

// Stop sends SIGTERM to the group.
func (g Group) Stop() {
	_ = syscall.Kill(-g.ID, syscall.SIGTERM) // the caller checks whether the group is gone
}

// Kill sends SIGKILL to the group.
func (g Group) Kill() {
	_ = syscall.Kill(-g.ID, syscall.SIGKILL) // the caller checks whether the group is gone
}
