//go:build !unix

package site

import "io/fs"

// sameOwner is always true here, because the web servers do not compare owners on this system.
func sameOwner(_, _ fs.FileInfo) bool { return true }
