package process

import (
	"os"
	"strconv"
	"strings"
	"time"
)

// Details describe a process and its use of resources. They leave out its arguments and its environment, which
// often hold secrets.
type Details struct {
	Name string
	// State is the kernel's letter: R, S, D, Z, T or I.
	State string
	// Executable is empty if the agent lacks permission to read it.
	Executable                          string
	Parent, UID, Threads, ResidentBytes int64
	// CPU is the user and system time that the process has used.
	CPU time.Duration
	// Started is how long after the host's boot the process started.
	Started time.Duration
}

// Inspect returns a process's details. It returns false if the process is gone.
func Inspect(pid int) (Details, bool) {
	dir := "/proc/" + strconv.Itoa(pid)
	stat, statErr := os.ReadFile(dir + "/stat")
	status, statusErr := os.ReadFile(dir + "/status")
	d, ok := parseDetails(string(stat), string(status))
	d.Executable, _ = os.Readlink(dir + "/exe")
	return d, ok && statErr == nil && statusErr == nil
}

func parseDetails(stat, status string) (Details, bool) {
	// Linux reports times in hundredths of a second, whatever its own clock does.
	const tick = 10 * time.Millisecond
	name, fields := splitStat(stat)
	if len(fields) <= startTimeField {
		return Details{}, false
	}
	number := func(text string) int64 {
		n, _ := strconv.ParseInt(text, 10, 64)
		return n
	}
	d := Details{
		Name: name, State: fields[stateField], Parent: number(fields[parentField]),
		Threads: number(fields[threadsField]),
		CPU:     time.Duration(number(fields[userTimeField])+number(fields[systemTimeField])) * tick,
		Started: time.Duration(number(fields[startTimeField])) * tick,
	}
	for line := range strings.Lines(status) {
		key, rest, _ := strings.Cut(line, ":")
		values := strings.Fields(rest)
		switch {
		case len(values) < 2:
		case key == "Uid":
			d.UID = number(values[1]) // the effective one, which ps shows
		case key == "VmRSS":
			d.ResidentBytes = number(values[0]) << 10
		}
	}
	return d, true
}
