//go:build !linux

package process

import "runtime/debug"

// Shed gives back the memory that this process needed only to start.
func Shed() { debug.FreeOSMemory() }
