package admincmd

import (
	"io"
	"slices"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// stallWriter fails a write that blocks for as long as the gateway lets a stream go unread. Without
// it, a command whose output is a pipe that nobody reads would never end, and never report that.
//
// A write to standard output cannot be interrupted, so the goroutine of a failed write ends with the process.
type stallWriter struct{ to io.Writer }

func (s stallWriter) Write(data []byte) (int, error) {
	done := make(chan error, 1)
	data = slices.Clone(data) // The write may outlast this call.
	go func() {
		_, err := s.to.Write(data)
		done <- err
	}()
	select {
	case err := <-done:
		if err != nil {
			return 0, err
		}
		return len(data), nil
	case <-time.After(wirelimit.StreamStall):
		return 0, fault.New(fault.Timeout,
			"nothing has read the output for %s, so it is incomplete; check the program that reads it", wirelimit.StreamStall)
	}
}
