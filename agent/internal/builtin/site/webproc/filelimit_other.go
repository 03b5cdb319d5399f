//go:build !linux

package webproc

// FileLimit returns 0, because only Linux shows the limits of another process.
func (Process) FileLimit() int { return 0 }

// RaiseFileLimit does nothing, because only Linux can change the limits of another process.
func (Process) RaiseFileLimit(int) {}
