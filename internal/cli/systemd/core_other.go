//go:build !linux

package systemd

// Only Linux has systemd.
func forbidCoreDumps() error { return nil }
