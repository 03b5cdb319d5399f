//go:build unix && !linux

package testbed

import "syscall"

// Only Linux can end a child when its parent dies.
func dieWithParent(*syscall.SysProcAttr) {}
