package jobcmd

import (
	"context"
	"sync"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/cli/operator"
)

// The reasons that `exec` gives for a cancel.
const (
	interrupted = "yakgate exec was interrupted"
	unread      = "nobody reads the output of yakgate exec any more"
)

// cancelOnInterrupt calls cancel when ctx ends, as it does at Ctrl-C. The context that it returns lasts a while
// longer, so that the caller can show how the work really ended. That context also ends at --wait-timeout, which
// cancels nothing.
func (e *exec) cancelOnInterrupt(
	ctx context.Context, s *operator.Session, noun, id string, cancel func(context.Context) error,
) (following context.Context, stop func()) {
	following, end := withOptionalTimeout(context.WithoutCancel(ctx), e.wait)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		defer end()
		select {
		case <-following.Done():
			return
		case <-ctx.Done():
		}
		s.Note("cancelling the %s; if you interrupt again, %s says how it ended", noun, s.Hint(noun, "wait", id))
		if err := cancel(following); err != nil {
			if following.Err() == nil {
				s.Note("could not cancel: %s", remedy.ForCLI(err))
			}
			return
		}
		_ = backoff.Sleep(following, CancelWait) // it ends early when the work has ended
	})
	return following, func() {
		end()
		watcher.Wait()
	}
}
