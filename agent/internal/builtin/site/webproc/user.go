package webproc

import (
	"os"
	"os/user"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/process"
)

// User holds the IDs by which the kernel decides which files a process may open.
type User struct {
	ID int
	// Groups begin with the primary group.
	Groups []int
}

// Names returns the names of the user and of its primary group, or the number of one that has no name.
func (u User) Names() (name, group string) {
	name, group = strconv.Itoa(u.ID), strconv.Itoa(u.Groups[0])
	if found, err := user.LookupId(name); err == nil {
		name = found.Username
	}
	if found, err := user.LookupGroupId(group); err == nil {
		group = found.Name
	}
	return name, group
}

// WorkerUser returns the user of the newest worker that does not run as root.
func (p Process) WorkerUser() (worker User, found bool) {
	main, running := process.Find(int(p))
	if !running {
		return worker, false
	}
	var newest uint64
	for _, child := range process.Children(main.PID) {
		if child.Name != main.Name || child.StartTicks < newest {
			continue
		}
		status, _ := os.ReadFile(Process(child.PID).path("status"))
		if u, ok := parseUser(string(status)); ok && u.ID != 0 {
			worker, found, newest = u, true, child.StartTicks
		}
	}
	return worker, found
}

func parseUser(status string) (User, bool) {
	const filesystemID = 3 // The real, effective and saved IDs come before it.
	ids := map[string][]int{}
	for line := range strings.Lines(status) {
		key, values, _ := strings.Cut(line, ":")
		for value := range strings.FieldsSeq(values) {
			if id, err := strconv.Atoi(value); err == nil {
				ids[key] = append(ids[key], id)
			}
		}
	}
	if len(ids["Uid"]) <= filesystemID || len(ids["Gid"]) <= filesystemID {
		return User{}, false
	}
	return User{ID: ids["Uid"][filesystemID], Groups: append([]int{ids["Gid"][filesystemID]}, ids["Groups"]...)}, true
}
