package runner

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestACommandThatIsToldToStopReportsHowItReallyEnded(t *testing.T) {
	stops := map[string]struct {
		do   func(*fixture)
		code fault.Code
	}{
		"told to stop": {func(f *fixture) { f.cancel("a") }, fault.Cancelled},
		"timeout":      {func(f *fixture) { f.sleep(jobTimeout) }, fault.Timeout},
		"shut down":    {func(f *fixture) { f.shutdown(0); f.sleep(1) }, fault.Cancelled},
	}
	const success, stopped = fault.Code(0), fault.Code(-1)
	type outcome struct {
		code     fault.Code
		exitCode int32
		changed  bool
		says     string
	}
	for name, c := range map[string]struct {
		result command.Result
		// err is a format for the context's error if it has a %w.
		err   string
		cause error
		want  outcome
	}{
		"succeeds":      {result: command.Result{Changed: true, Summary: "done"}, want: outcome{success, 0, true, "done"}},
		"exits with 7":  {result: command.Result{ExitCode: 7}, want: outcome{fault.ExecutionFailed, 7, false, "code 7"}},
		"has its error": {cause: errors.New("no space"), want: outcome{fault.ExecutionFailed, -1, false, "no space"}},
		"gives up":      {err: "%w", want: outcome{stopped, -1, true, ""}},
		"cannot undo":   {err: "%w; undoing it failed", want: outcome{stopped, -1, true, "undoing it failed"}},
		"undoes":        {result: command.Result{UnchangedIfStopped: true}, err: "%w", want: outcome{stopped, -1, false, ""}},
		"is in a read":  {cause: os.ErrDeadlineExceeded, want: outcome{stopped, -1, true, ""}},
	} {
		for why, stop := range stops {
			withRunner(t, func(f *fixture) {
				f.setBody("a", func(ctx context.Context, _ command.Job) (command.Result, error) {
					<-ctx.Done()
					if c.err != "" {
						return c.result, fmt.Errorf(c.err, ctx.Err())
					}
					return c.result, c.cause
				})
				f.start("a", change)
				stop.do(f)
				m, _ := f.runner.Next()
				o := m.Body.(finalEvent).GetOutcome()
				failure, _ := m.Body.(*agentv1.CommandError)
				said, want := o.GetSummary()+failure.GetError().GetMessage(), c.want
				if want.code == stopped {
					want.code = stop.code
				}
				got := outcome{failure.GetError().GetCode(), o.GetExitCode(), o.GetChanged(), want.says}
				if got != want || !strings.Contains(said, want.says) || !strings.Contains(said, why) {
					f.t.Errorf("%s, a command that %s gave %v and %q, want %v", why, name, got, said, want)
				}
			})
		}
	}
}

func TestACommandThatPanicsMayHaveChangedTheHost(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.setBody("a", func(context.Context, command.Job) (command.Result, error) { panic("half way") })
		f.start("a", change)
		if m, _ := f.runner.Next(); !m.Body.(finalEvent).GetOutcome().GetChanged() {
			f.t.Errorf("got %v", m.Body)
		}
	})
}
