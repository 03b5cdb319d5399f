//go:build !unix

package keyring

import "os"

// inheritOwner does nothing on systems where a file inherits its permissions from its folder.
func inheritOwner(*os.File) error { return nil }
