package undo

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// OpenFolder opens the folder name under dir, and follows no link in name. An os.Root alone follows a link that stays
// inside dir, and one customer's link could lead it to another customer's files.
func OpenFolder(dir, name string) (*os.Root, error) {
	folder, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	for part := range strings.SplitSeq(name, string(filepath.Separator)) {
		parent := folder
		folder, err = openChild(parent, part)
		_ = parent.Close()
		if err != nil {
			return nil, err
		}
	}
	return folder, nil
}

func openChild(parent *os.Root, name string) (*os.Root, error) {
	named, err := parent.Lstat(name)
	if err != nil {
		return nil, err
	}
	if named.IsDir() {
		// With the final dot, the open fails at once if the name has just become a pipe.
		child, err := parent.OpenRoot(name + "/.")
		if err != nil {
			return nil, err
		}
		if opened, err := child.Stat("."); err == nil && os.SameFile(named, opened) {
			return child, nil
		}
		_ = child.Close()
	}
	return nil, fault.New(fault.Conflict, "%s is not a plain folder, so nothing behind it was changed", filepath.Join(parent.Name(), name))
}
