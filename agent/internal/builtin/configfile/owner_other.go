//go:build !unix

package configfile

import "io/fs"

// copyOwner has nothing to do where a file's access follows from its folder.
func copyOwner(string, fs.FileInfo) error { return nil }
