//go:build !linux

package diskspace

import "os"

// Of returns the usage of a disk that always has room.
func Of(*os.File) Usage { return unknown }

// Allocated returns a size that is enough for any reserve.
func Allocated(*os.File) int64 { return unknown.Total }

// Allocate does nothing.
func Allocate(*os.File, int64, int64) error { return nil }
