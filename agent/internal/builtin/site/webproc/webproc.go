// Package webproc looks at a running web server through its main process: the files that it has open and their limit,
// its sockets, its workers, and what it logs. It reads Linux's /proc. Where there is none, or the process is gone, it
// finds nothing.
package webproc

import (
	"bufio"
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/internal/process"
)

// Process is a process ID. The zero value stands for a process that is not known.
type Process int

func (p Process) path(names ...string) string {
	return filepath.Join(append([]string{"/proc", strconv.Itoa(int(p))}, names...)...)
}

// OpenFiles counts the process's file descriptors.
func (p Process) OpenFiles() int {
	entries, _ := os.ReadDir(p.path("fd"))
	return len(entries)
}

// sockets returns the inode numbers of the process's sockets.
func (p Process) sockets() map[string]bool {
	inodes := map[string]bool{}
	entries, _ := os.ReadDir(p.path("fd"))
	for _, entry := range entries {
		target, _ := os.Readlink(p.path("fd", entry.Name()))
		if inode, ok := strings.CutPrefix(target, "socket:["); ok {
			inodes[strings.TrimSuffix(inode, "]")] = true
		}
	}
	return inodes
}

// Listener is a TCP socket that takes connections.
type Listener struct {
	netip.AddrPort
	inode string
}

// Listeners returns the listeners of every program on the host.
func Listeners() []Listener {
	return slices.Concat(readListeners("/proc/net/tcp"), readListeners("/proc/net/tcp6"))
}

// Listeners returns the listeners that the process holds.
func (p Process) Listeners() []Listener {
	own := p.sockets()
	return slices.DeleteFunc(Listeners(), func(l Listener) bool { return !own[l.inode] })
}

func readListeners(table string) []Listener {
	f, err := os.Open(table)
	if err != nil {
		return nil
	}
	defer f.Close()
	var all []Listener
	rows := bufio.NewScanner(f)
	rows.Scan() // The first row is the heading.
	for rows.Scan() {
		l, ok := parseListener(rows.Text())
		if !ok {
			break // The kernel lists the listeners first, and a busy host has a great many connections after them.
		}
		all = append(all, l)
	}
	return all
}

func parseListener(row string) (Listener, bool) {
	const addressField, stateField, inodeField, listening = 1, 3, 9, "0A"
	fields := strings.Fields(row)
	if len(fields) <= inodeField || fields[stateField] != listening {
		return Listener{}, false
	}
	hexIP, hexPort, _ := strings.Cut(fields[addressField], ":")
	raw, _ := hex.DecodeString(hexIP)
	// The kernel prints an address as 32-bit numbers in the machine's byte order.
	for i := 0; i+4 <= len(raw); i += 4 {
		binary.NativeEndian.PutUint32(raw[i:], binary.BigEndian.Uint32(raw[i:]))
	}
	ip, ok := netip.AddrFromSlice(raw)
	port, err := strconv.ParseUint(hexPort, 16, 16)
	return Listener{AddrPort: netip.AddrPortFrom(ip, uint16(port)), inode: fields[inodeField]}, ok && err == nil
}

// ThreadedWorkers returns the children that run the process's own program in several threads. Apache's other children
// are the programs of piped logs, and helpers such as mod_cgid's.
func (p Process) ThreadedWorkers() []Process {
	main, found := process.Find(int(p))
	var workers []Process
	for _, child := range process.Children(int(p)) {
		if !found || child.Name != main.Name {
			continue
		}
		if threads, _ := os.ReadDir(Process(child.PID).path("task")); len(threads) > 1 {
			workers = append(workers, Process(child.PID))
		}
	}
	return workers
}

// HasLibrary reports whether the process has loaded a shared library with this file name.
func (p Process) HasLibrary(name string) bool {
	maps, _ := os.ReadFile(p.path("maps"))
	return strings.Contains(string(maps), "/"+name)
}

// StartedAfter reports whether the process started after a moment.
func (p Process) StartedAfter(moment time.Time) bool {
	const tick = 10 * time.Millisecond
	info, found := process.Find(int(p))
	text, _ := os.ReadFile("/proc/uptime")
	seconds, _, _ := strings.Cut(string(text), " ")
	uptime, err := time.ParseDuration(seconds + "s")
	return found && err == nil && time.Now().Add(time.Duration(info.StartTicks)*tick-uptime).After(moment)
}
