package runner

import (
	"errors"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/yakgate/yakgate/agent/internal/journal"
)

// procStat is what /proc/PID/stat says.
type procStat struct {
	dead           bool
	group, session int
	startTicks     uint64
}

func parseStat(stat string) (p procStat, ok bool) {
	// The name comes second, in brackets, and may hold anything.
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	const state, group, session, threads, startTime = 0, 2, 3, 17, 19
	if len(fields) <= startTime {
		return p, false
	}
	var errs [3]error
	// A process whose first thread has exited shows as a zombie while the others run.
	p.dead = fields[state] == "X" || fields[state] == "Z" && (fields[threads] == "1" || fields[threads] == "0")
	p.group, errs[0] = strconv.Atoi(fields[group])
	p.session, errs[1] = strconv.Atoi(fields[session])
	p.startTicks, errs[2] = strconv.ParseUint(fields[startTime], 10, 64)
	return p, errors.Join(errs[:]...) == nil
}

func readProcess(pid string) (procStat, bool) {
	stat, err := os.ReadFile("/proc/" + pid + "/stat")
	if err != nil {
		return procStat{}, false
	}
	return parseStat(string(stat))
}

func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // if unreadable, the leader's start time suffices
	return strings.TrimSpace(string(id))
}

func identifyGroup(pgid int) journal.ProcessGroup {
	leader, _ := readProcess(strconv.Itoa(pgid))
	return journal.ProcessGroup{ID: pgid, Boot: bootID(), Session: leader.session, Born: leader.startTicks}
}

// groupAlive reports whether the recorded group, and not a later one with its ID, has a live member. The kernel
// does not reuse an ID while a group has it, so a leader with another start time proves that the group is gone.
func groupAlive(g journal.ProcessGroup) bool {
	if g.ID <= 1 || g.Boot != bootID() || errors.Is(syscall.Kill(-g.ID, 0), syscall.ESRCH) {
		return false
	}
	if leader, ok := readProcess(strconv.Itoa(g.ID)); ok && leader.startTicks != g.Born {
		return false
	} else if ok && !leader.dead && leader.group == g.ID {
		return true
	}
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return true
	}
	for _, entry := range entries {
		if name := entry.Name(); name[0] >= '1' && name[0] <= '9' {
			if p, ok := readProcess(name); ok && !p.dead && p.group == g.ID && (g.Born == 0 || p.session == g.Session) {
				return true
			}
		}
	}
	return false
}

func stopGroup(g journal.ProcessGroup) {
	_ = syscall.Kill(-g.ID, syscall.SIGTERM) // the caller checks whether the group is gone
}

func killGroup(g journal.ProcessGroup) {
	_ = syscall.Kill(-g.ID, syscall.SIGKILL) // the caller checks whether the group is gone
}
