package site

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/webproc"
)

// The permission bits that it takes to enter a folder, and to connect to a socket.
const (
	mayEnter   fs.FileMode = 0o1
	mayConnect fs.FileMode = 0o2
)

// checkRoot warns if the web server's workers cannot reach the site's root. The agent's probe does not show that,
// because it asks for no file.
func (c *change) checkRoot() {
	if c.next.Root == "" {
		return
	}
	worker, known := c.process().WorkerUser()
	if !known {
		return
	}
	if folder := firstClosed(worker, c.vhost(c.next).Root, mayEnter); folder != "" {
		name, group := worker.Names()
		c.warnings = append(c.warnings, fmt.Sprintf("%s's user %s cannot enter %s, so visitors get an error; "+
			"give that folder to the group %s with chgrp, and let the group in with chmod g+x", c.layout.Server, name, folder, group))
	}
}

// checkSocket fails if the web server's workers may not connect to a pool's socket, which root always may.
func (op *operation) checkSocket(socket string) error {
	worker, known := op.process().WorkerUser()
	if !known {
		return nil
	}
	closed := firstClosed(worker, socket, mayConnect)
	if closed == "" {
		return nil
	}
	name, _ := worker.Names()
	if info, err := os.Stat(closed); err == nil && info.IsDir() {
		return fmt.Errorf("%s's user %s cannot enter %s; let it in, or move the pool's socket", op.layout.Server, name, closed)
	}
	return fmt.Errorf("%s's user %s may not open the socket; set the pool's listen.owner to %[2]s and its listen.mode to 0660", op.layout.Server, name)
}

// firstClosed returns the first folder on the way to path that the user cannot enter, or else path if the user lacks
// the permission for it. It returns "" if it finds nothing closed.
func firstClosed(user webproc.User, path string, permission fs.FileMode) string {
	closed := closedOnTheWay(user, path, permission)
	if target, err := filepath.EvalSymlinks(path); closed == "" && err == nil {
		return closedOnTheWay(user, target, permission)
	}
	return closed
}

func closedOnTheWay(user webproc.User, path string, permission fs.FileMode) (closed string) {
	for ; path != filepath.Dir(path); path, permission = filepath.Dir(path), mayEnter {
		if isClosed(user, path, permission) {
			closed = path
		}
	}
	return closed
}

// isClosed judges by the mode. A file with an access control list counts as open, because its mode does not tell.
func isClosed(user webproc.User, path string, permission fs.FileMode) bool {
	info, err := os.Stat(path)
	if err != nil {
		return false
	}
	switch owner := ownershipOf(info); {
	case owner.user == user.ID:
		permission <<= 6
	case slices.Contains(user.Groups, owner.group):
		permission <<= 3
	}
	return info.Mode()&permission == 0 && !hasACL(path)
}
