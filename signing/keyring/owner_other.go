//go:build !unix

package keyring

import "os"

// inheritOwner has nothing to do where a file takes its rights from its folder.
func inheritOwner(*os.File) error { return nil }
