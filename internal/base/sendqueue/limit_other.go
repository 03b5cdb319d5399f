//go:build !linux

package sendqueue

func limit(uintptr, int) {}
