//go:build !unix

package jobcmd

import "os"

// Only Unix can tell without reading from the pipe.
func pipeHasData(*os.File) bool { return false }
