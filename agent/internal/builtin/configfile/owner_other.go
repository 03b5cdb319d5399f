//go:build !unix

package configfile

import "io/fs"

// copyOwner does nothing on systems where a file inherits its access rights from its folder.
func copyOwner(string, fs.FileInfo) error { return nil }
