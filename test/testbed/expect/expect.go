// Package expect has the few assertions that the tests of many packages share.
package expect

import (
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// OK panics at an error. It is for a test's set-up, on any goroutine.
func OK(err error) {
	if err != nil {
		panic(err)
	}
}

// Must is OK for a call that also returns a value.
func Must[T any](value T, err error) T {
	OK(err)
	return value
}

// Err is the error of a call whose value does not matter.
func Err[T any](_ T, err error) error { return err }

// Fault fails the test unless err has the code, and says the words.
func Fault(t testing.TB, err error, code fault.Code, words string) {
	t.Helper()
	if !fault.Is(err, code) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %s with %q", err, code, words)
	}
}
