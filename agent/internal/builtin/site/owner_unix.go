//go:build unix

package site

import (
	"io/fs"
	"syscall"
)

// openNoLink makes opening a link fail, and keeps opening a pipe from blocking.
const openNoLink = syscall.O_NOFOLLOW | syscall.O_NONBLOCK

type ownership struct{ user, group, links int }

func ownershipOf(info fs.FileInfo) ownership {
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return ownership{user: -1, group: -1}
	}
	return ownership{user: int(stat.Uid), group: int(stat.Gid), links: int(stat.Nlink)}
}
