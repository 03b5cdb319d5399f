//go:build !linux

package mounts

// InMemory reports false, because only Linux says so.
func InMemory(string) bool { return false }
