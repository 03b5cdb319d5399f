package process

import (
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"
)

// Info is one process, as Linux's /proc shows it.
type Info struct {
	PID, Parent, Group, Session int
	// Name is the first 15 bytes of the program's name.
	Name string
	// StartTicks is when the process started, in clock ticks since the boot.
	StartTicks uint64
	// Exited says that the process has ended, and its parent has not yet reaped it.
	Exited bool
}

// Find returns a process, unless it is gone or has exited.
func Find(pid int) (Info, bool) {
	if p, ok := Stat(pid); ok && !p.Exited {
		return p, true
	}
	return Info{}, false
}

// Stat returns a process, even one that has exited, unless it is gone.
func Stat(pid int) (Info, bool) {
	stat, err := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
	if err != nil {
		return Info{}, false
	}
	return parseStat(pid, string(stat))
}

// The fields of /proc/PID/stat, counted from the one after the name.
const (
	stateField, parentField, groupField, sessionField = 0, 1, 2, 3
	userTimeField, systemTimeField                    = 11, 12
	threadsField, startTimeField                      = 17, 19
)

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
	if len(fields) <= startTimeField {
		return Info{}, false
	}
	// A process whose first thread has ended shows as a zombie while its other threads still hold its ports and locks.
	state, threads := fields[stateField], fields[threadsField]
	p := Info{PID: pid, Name: name, Exited: state == "X" || state == "Z" && (threads == "1" || threads == "0")}
	var errs [4]error
	p.Parent, errs[0] = strconv.Atoi(fields[parentField])
	p.Group, errs[1] = strconv.Atoi(fields[groupField])
	p.Session, errs[2] = strconv.Atoi(fields[sessionField])
	p.StartTicks, errs[3] = strconv.ParseUint(fields[startTimeField], 10, 64)
	return p, errors.Join(errs[:]...) == nil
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

// Children returns the live children of a process.
func Children(parent int) []Info {
	return slices.DeleteFunc(List(), func(p Info) bool { return p.Parent != parent })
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
