package process

import (
	"os"
	"runtime/debug"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Shed gives back the memory that this process needed only to start: its garbage,
// and the pages of its binary, most of which an idle agent never touches again. The
// kernel keeps those in its cache while it has room, and maps them again on use.
func Shed() {
	smaps, _ := os.ReadFile("/proc/self/smaps")
	clean := cleanMappings(string(smaps))
	debug.FreeOSMemory()
	for _, m := range clean {
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, m.from, m.to-m.from, unix.MADV_DONTNEED) // If it fails, the pages stay.
	}
}

type mapping struct{ from, to uintptr }

// cleanMappings finds the read-only mappings of files that hold nothing but the
// file's own bytes. One that the loader wrote to before it locked it is not among them.
func cleanMappings(smaps string) (clean []mapping) {
	var current mapping
	for line := range strings.Lines(smaps) {
		fields := strings.Fields(line)
		switch {
		case len(fields) < 3:
		case fields[0] == "Anonymous:" && fields[1] == "0" && current.from < current.to:
			clean = append(clean, current)
		case !strings.HasSuffix(fields[0], ":"):
			current = mapping{}
			first, last, _ := strings.Cut(fields[0], "-")
			from, fromErr := strconv.ParseUint(first, 16, strconv.IntSize)
			to, toErr := strconv.ParseUint(last, 16, strconv.IntSize)
			if fromErr == nil && toErr == nil && len(fields) > 5 && fields[5][0] == '/' && (fields[1] == "r--p" || fields[1] == "r-xp") {
				current = mapping{uintptr(from), uintptr(to)}
			}
		}
	}
	return clean
}
