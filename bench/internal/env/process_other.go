//go:build !linux

package env

import "syscall"

func dieWithParent() *syscall.SysProcAttr { return nil }
