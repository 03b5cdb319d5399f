package runner

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// steps returns a command that reports n steps and succeeds.
func steps(n int) commandFunc {
	return func(_ context.Context, job command.Job) (command.Result, error) {
		for range n {
			job.Step("step", "")
		}
		return command.Result{}, nil
	}
}

func TestEventsAreResentOnEachConnectionUntilAcknowledged(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.setBody("a", steps(2))
		f.start("a", change)
		f.wantSent("a #1 step", "a #2 step", "a #3 succeeded")
		f.acknowledge("a", 1)
		f.wantSent()
		f.reconnect()
		f.wantSent("a #2 step", "a #3 succeeded")
		f.acknowledge("a", 3)
		f.reconnect()
		f.wantSent()
	})
}

func TestAnUnansweredStartIsRequestedAgainOnTheNextConnection(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.request("a", change)
		f.wantSent("a accepted with a start")
		first := f.starts["a"]
		f.reconnect()
		f.wantSent("a asks to start")
		f.starts["a"] = first
		f.grant("a")
		f.wantRuns("a")
	})
}

func TestAFullWindowHoldsBackEventsButNotReplies(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.setBody("a", steps(wirelimit.UnackedEvents+10))
		f.start("a", change)
		if n := len(f.sent()); n != wirelimit.UnackedEvents {
			f.t.Fatalf("%d events are in flight, want %d", n, wirelimit.UnackedEvents)
		}
		f.request("b", change)
		f.wantSent("b accepted with a start")
		f.acknowledge("a", 3)
		if n := len(f.sent()); n != 3 {
			f.t.Fatalf("acknowledging 3 events released %d", n)
		}
	})
}

func TestTheWindowAlsoLimitsBytes(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.setBody("a", func(_ context.Context, job command.Job) (command.Result, error) {
			_, err := job.Stdout().Write(make([]byte, 2*wirelimit.UnackedBytes))
			return command.Result{}, err
		})
		f.start("a", change)
		inFlight := len(f.sent())
		if size := inFlight * wirelimit.OutputChunkBytes; size == 0 || size > wirelimit.UnackedBytes {
			f.t.Fatalf("%d bytes are in flight, and the window is %d", size, wirelimit.UnackedBytes)
		}
		f.acknowledge("a", 1)
		if n := len(f.sent()); n != 1 {
			f.t.Fatalf("acknowledging one chunk released %d", n)
		}
	})
}

func TestJobsShareTheConnectionRoundRobin(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.setBody("a", steps(3))
		f.setBody("b", steps(2))
		f.request("a", read)
		f.request("b", read)
		f.wantSent("a accepted as started", "b accepted as started",
			"a #1 step", "b #1 step", "a #2 step", "b #2 step", "b #3 succeeded", "a #3 step", "a #4 succeeded")
	})
}

func TestAResultGoesAheadOfOtherJobsOutput(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.setBody("a", steps(1))
		f.setBody("b", steps(1))
		f.setBody("c", steps(0))
		for _, key := range []string{"a", "b", "c"} {
			f.request(key, read)
			synctest.Wait()
		}
		f.wantSent("a accepted as started", "b accepted as started", "c accepted as started",
			"c #1 succeeded", "a #1 step", "a #2 succeeded", "b #1 step", "b #2 succeeded")
	})
}

func TestAnInquiryIsAnsweredAfterTheOutcomesAndStartsNothing(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("done", change)
		f.finish("done")
		f.wantSent("done #1 succeeded")
		f.acknowledge("done", 1)
		inquiry := &agentv1.JournalInquiry{Keys: map[string]string{"x": "done", "y": "never seen"}}
		expect.OK(f.runner.Inquire(testAgent, inquiry))
		f.wantSent("done #1 succeeded, replayed", "started: map[x:true y:false]")
		f.wantRuns("done")
	})
}

func TestUnreadRepliesAreBounded(t *testing.T) {
	withRunner(t, func(f *fixture) {
		for range AgentReplies {
			f.runner.Request(testAgent, &agentv1.CommandRequest{})
		}
		expect.OK(f.runner.Backlog())
		f.runner.Request(testAgent, &agentv1.CommandRequest{})
		expect.Fault(f.t, f.runner.Backlog(), fault.LimitExceeded, "unread")
	})
}
