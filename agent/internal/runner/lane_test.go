package runner

import (
	"context"
	"fmt"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/abandon"
	"github.com/yakgate/yakgate/jobs"
)

func TestTheLaneNamedDefaultIsThatOfJobsThatNameNone(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("unnamed", change)
		f.request("named", change, inLane(jobs.DefaultLane))
		f.request("reader", read, inLane(jobs.DefaultLane))
		f.wantSent("named accepted", "reader accepted")
		f.finish("unnamed")
		f.wantSent("named asks to start", "unnamed #1 succeeded")
		f.wantRuns("unnamed")
	})
}

// blockedUntil returns a command that ignores its context.
func blockedUntil(release <-chan struct{}) commandFunc {
	return func(_ context.Context, job command.Job) (command.Result, error) {
		<-release
		job.Step("late", "")
		_, err := job.Stdout().Write([]byte("late"))
		return command.Result{}, err
	}
}

func TestABlockedReadOnlyCommandLosesItsLaneAndAChangingOneKeepsIt(t *testing.T) {
	withRunner(t, func(f *fixture) {
		release := make(chan struct{})
		defer close(release)
		f.setBody("reader", blockedUntil(release))
		f.setBody("changer", blockedUntil(release))
		f.start("changer", change, inLane("b"))
		f.request("reader", read, inLane("a"))
		f.request("after reader", change, inLane("a"))
		f.request("after changer", change, inLane("b"))
		f.sent()
		f.sleep(jobTimeout + ReadOnlyStop)
		f.wantSent("after reader asks to start", "reader #1 ERR_TIMEOUT")
	})
}

func TestAbandonedCommandsAreBoundedAndSayNothingMore(t *testing.T) {
	withRunner(t, func(f *fixture) {
		release := make(chan struct{})
		for n := range abandon.AbandonedCalls {
			f.setBody(fmt.Sprint(n), blockedUntil(release))
			f.request(fmt.Sprint(n), read)
		}
		f.sleep(jobTimeout + ReadOnlyStop)
		f.sent()
		f.request("one more", read)
		f.wantSent("one more accepted as started", "one more #1 ERR_UNAVAILABLE")
		close(release)
		f.sleep(jobTimeout)
		f.setBody("later", steps(0))
		f.request("later", read)
		f.wantSent("later accepted as started", "later #1 succeeded")
	})
}
