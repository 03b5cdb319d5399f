package runner

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func prints(text []byte) commandFunc {
	return func(_ context.Context, job command.Job) (command.Result, error) {
		_, err := job.Stdout().Write(text)
		return command.Result{}, err
	}
}

// deliver acknowledges all of one job's events, and returns its output and the size of the gaps in it.
func (f *fixture) deliver(key string) (output []byte, skipped uint64) {
	f.t.Helper()
	for m, ok := f.runner.Next(); ok; m, ok = f.runner.Next() {
		switch body := m.Body.(type) {
		case *agentv1.CommandLog:
			output = append(output, body.GetData()...)
			skipped += body.GetSkippedBytes()
			f.acknowledge(key, body.GetSeq())
		case *agentv1.CommandResult:
			f.acknowledge(key, body.GetSeq())
			return output, skipped
		}
	}
	f.t.Fatalf("%s has no result", key)
	return nil, 0
}

func (f *fixture) eventsFiles() []string { return expect.Must(filepath.Glob(f.path + ".events/*")) }

func TestLargeOutputSurvivesACrashAndLeavesTheDiskOnceDelivered(t *testing.T) {
	withRunner(t, func(f *fixture) {
		text := bytes.Repeat([]byte("0123456"), wirelimit.OutputBytes/7)
		f.setBody("a", prints(text))
		f.start("a", change)
		f.crash()
		if files := f.eventsFiles(); len(files) != 1 {
			f.t.Fatalf("the output is in %q", files)
		}
		if output, skipped := f.deliver("a"); !bytes.Equal(output, text) || skipped != 0 {
			f.t.Fatalf("got %d of %d bytes, and a gap of %d", len(output), len(text), skipped)
		}
		f.sleep(2 * time.Second) // The delivery is recorded asynchronously.
		if files := f.eventsFiles(); len(files) != 0 {
			f.t.Fatalf("%q is still there", files)
		}
		f.request("a", change, afterEvent(99))
		f.wantSent("a accepted as started", "a #100 succeeded, replayed")
	})
}

func TestOutputThatTheDiskHasLostIsAStatedGapAndTheResultStillArrives(t *testing.T) {
	withRunner(t, func(f *fixture) {
		const printed = 4 * wirelimit.OutputChunkBytes
		f.setBody("a", prints(make([]byte, printed)))
		f.start("a", change)
		expect.OK(os.Truncate(f.eventsFiles()[0], printed/2))
		f.crash()
		if output, skipped := f.deliver("a"); len(output) == 0 || len(output)+int(skipped) < printed {
			f.t.Fatalf("got %d of %d bytes, and a gap of %d", len(output), printed, skipped)
		}
	})
}

func TestLargeArgsShareABudgetThatHoldsUpNoSmallJob(t *testing.T) {
	large := func(o *agentv1.Order, req *agentv1.CommandRequest) {
		o.ArgsJson = `{"a":"` + strings.Repeat("x", wirelimit.ArgsBytes-100) + `"}`
		req.ArgsJson = o.GetArgsJson()
	}
	withRunner(t, func(f *fixture) {
		for n := range AgentArgsBytes / wirelimit.ArgsBytes {
			f.start(fmt.Sprint(n), change, inLane(fmt.Sprint(n)), large)
		}
		f.request("over", change, large)
		f.wantSent("over refused ERR_LIMIT_EXCEEDED")
		f.start("small", change, inLane("small"))
		f.finish("0")
		f.wantSent("0 #1 succeeded")
		f.start("over", change, large)
	})
}

func TestATailWaitsForAcknowledgementsAndForAGatewayThatTakesIt(t *testing.T) {
	takesTail := func(_ *agentv1.Order, req *agentv1.CommandRequest) { req.LiveTail = true }
	withRunner(t, func(f *fixture) {
		f.setBody("a", func(ctx context.Context, job command.Job) (command.Result, error) {
			for ctx.Err() == nil {
				_, _ = job.Stdout().Write(make([]byte, 64<<10))
				time.Sleep(100 * time.Millisecond)
			}
			return command.Result{}, ctx.Err()
		})
		// drain acknowledges what is queued, without letting time pass, and returns how much of it was the tail.
		drain := func() (tail int) {
			for m, ok := f.runner.Next(); ok; m, ok = f.runner.Next() {
				if log, isLog := m.Body.(*agentv1.CommandLog); isLog {
					f.acknowledge("a", log.GetSeq())
					if log.GetTail() {
						tail += len(log.GetData())
					}
				}
			}
			return tail
		}
		f.start("a", change)
		for range 3 {
			f.sleep(2 * time.Second)
			if tail := drain(); tail != 0 {
				f.t.Fatalf("a gateway that takes no tail got %d bytes of it", tail)
			}
		}
		f.request("a", change, takesTail)
		f.sleep(10 * time.Second)
		if tail := drain(); tail == 0 || tail > wirelimit.UnackedBytes+wirelimit.OutputChunkBytes {
			f.t.Errorf("%d bytes of the tail were queued with no acknowledgement", tail)
		}
		f.cancel("a")
		f.sleep(time.Second)
	})
}
