package testhost

import "testing"

// In returns the same host for use in a subtest, so that a failed command ends only that subtest.
// Reboot a host only in the test that booted it.
func (h *Host) In(t testing.TB) *Host {
	inSubtest := *h
	inSubtest.t = t
	return &inSubtest
}
