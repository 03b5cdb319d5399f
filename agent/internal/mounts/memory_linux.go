package mounts

import "golang.org/x/sys/unix"

// InMemory reports whether a path is on a tmpfs, whose files no disk image holds and no reboot keeps.
func InMemory(path string) bool {
	var stat unix.Statfs_t
	return unix.Statfs(path, &stat) == nil && stat.Type == unix.TMPFS_MAGIC
}
