package client

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// lateTimer is a context whose deadline has passed, and whose timer has not yet fired.
type lateTimer struct{ context.Context }

func (lateTimer) Deadline() (time.Time, bool) { return time.Now().Add(-time.Millisecond), true }

func TestAPassedDeadlineIsReportedAsOneWhicheverEndNoticesFirst(t *testing.T) {
	reset := fault.Retry(fault.Timeout, "stream terminated by RST_STREAM")
	if err := finalError(lateTimer{t.Context()}, reset, "", false); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
	if err := finalError(t.Context(), reset, "", false); errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("with no deadline, got %v", err)
	}
}
