//go:build !linux

package experiment

import "os"

// syncData is the call that bbolt makes.
func syncData(f *os.File) error { return f.Sync() }
