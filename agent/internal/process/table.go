package process

import (
	"os"
	"strconv"
	"strings"
)

// Info is one live process, as Linux's /proc shows it.
type Info struct {
	PID, Parent, Group int
	// Name is the first 15 bytes of the program's name.
	Name string
}

// Find returns a process, unless it is gone or a zombie.
func Find(pid int) (Info, bool) {
	stat, err := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
	if err != nil {
		return Info{}, false
	}
	return parseStat(pid, string(stat))
}

// splitStat returns a process's name, and the fields after it.
func splitStat(stat string) (name string, fields []string) {
	// The name is the process's own choice, and may hold spaces and brackets.
	from, to := strings.IndexByte(stat, '('), strings.LastIndexByte(stat, ')')
	if from < 0 || to < from {
		return "", nil
	}
	return stat[from+1 : to], strings.Fields(stat[to+1:])
}

func parseStat(pid int, stat string) (Info, bool) {
	name, fields := splitStat(stat)
	const state, parentID, groupID, threads = 0, 1, 2, 17
	if len(fields) <= threads || exited(fields[state], fields[threads]) {
		return Info{}, false
	}
	parent, parentErr := strconv.Atoi(fields[parentID])
	group, groupErr := strconv.Atoi(fields[groupID])
	return Info{PID: pid, Parent: parent, Group: group, Name: name}, parentErr == nil && groupErr == nil
}

// exited reports whether a process has ended. One whose first thread has ended shows as a zombie while its other
// threads still hold its ports and locks.
func exited(state, threads string) bool {
	return state == "X" || state == "Z" && (threads == "1" || threads == "0")
}

// List returns the live processes. It is empty where there is no /proc.
func List() []Info {
	var all []Info
	for _, pid := range IDs() {
		if p, ok := Find(pid); ok {
			all = append(all, p)
		}
	}
	return all
}

// IDs returns the ID of every process, zombies too.
func IDs() []int {
	entries, _ := os.ReadDir("/proc")
	var ids []int
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			ids = append(ids, pid)
		}
	}
	return ids
}

// InContainer reports whether the process is in a PID namespace below ours.
func (p Info) InContainer() bool {
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(p.PID) + "/status")
	for line := range strings.Lines(string(status)) {
		if ids, ok := strings.CutPrefix(line, "NSpid:"); ok {
			return len(strings.Fields(ids)) > 1
		}
	}
	return false
}
