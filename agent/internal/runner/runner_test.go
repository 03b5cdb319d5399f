package runner

import (
	"bytes"
	"context"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAChangingCommandStartsOnlyWithAGrantOfItsOwnStart(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.request("a", change)
		f.wantSent("a accepted with a start")
		f.runner.Decide(&agentv1.StartDecision{JobId: jobID("a"), StartId: []byte("another start"), Granted: true})
		f.sleep(time.Minute)
		f.wantRuns()

		f.grant("a")
		f.grant("a")
		f.wantRuns("a")
	})
}

func TestADeniedStartRunsNothingAndIsNamedByTheNextStart(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.request("a", change)
		f.wantSent("a accepted with a start")
		denied := f.starts["a"].GetId()
		f.deny("a")
		f.wantSent("a refused ERR_WRONG_STATE with a start")
		f.wantRuns()

		f.request("a", change)
		f.wantSent("a accepted with a start")
		if next := f.starts["a"]; !bytes.Equal(next.GetReplaces(), denied) || bytes.Equal(next.GetId(), denied) {
			f.t.Fatalf("the next start is %v, want a new one that replaces %x", next, denied)
		}
	})
}

func TestTheStartIsOnDiskBeforeTheCommandBegins(t *testing.T) {
	withRunner(t, func(f *fixture) {
		copies := make(chan string, 1)
		f.setBody("a", func(context.Context, command.Job) (command.Result, error) {
			copies <- f.copyJournal()
			return command.Result{}, nil
		})
		f.start("a", change)
		entry := expect.Must(f.openJournal(<-copies).Namespace("agent").Get(jobID("a")))
		if entry == nil || !bytes.Equal(entry.StartID, f.starts["a"].GetId()) || entry.End != nil {
			f.t.Fatalf("when the command began, the disk had %+v", entry)
		}
	})
}

func TestAStartThatCannotBeRecordedIsHandedBack(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.request("a", change)
		f.wantSent("a accepted with a start")
		expect.OK(f.journal.Close())
		f.grant("a")
		f.wantSent("a refused ERR_UNAVAILABLE with a start")
		f.wantRuns()
	})
}

func TestARepeatedRequestNeverRunsTheCommandAgain(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("a", change)
		f.request("a", change)
		f.wantSent("a accepted as started")

		f.finish("a")
		f.wantSent("a #1 succeeded")
		f.acknowledge("a", 1)
		f.request("a", change, afterEvent(1))
		f.wantSent("a accepted as started", "a #2 succeeded, replayed")

		// The gateway has stored event 2, but its acknowledgement was lost.
		f.request("a", change, afterEvent(2))
		f.wantSent("a accepted as started", "a #3 succeeded, replayed")
		f.wantRuns("a")
	})
}

func TestAKeyThatIsReusedForOtherWorkIsRefused(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("a", change)
		f.request("a", converge)
		f.wantSent("a refused ERR_CONFLICT")
		f.finish("a")
		f.wantSent("a #1 succeeded")
		f.acknowledge("a", 1)
		f.request("a", converge)
		f.wantSent("a refused ERR_CONFLICT")
		f.wantRuns("a")
	})
}

func TestOnlyAJobThatHasNotStartedIsRefused(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("done", change)
		f.finish("done")
		f.wantSent("done #1 succeeded")
		f.acknowledge("done", 1)
		f.start("running", change)

		f.allowed[change] = false
		f.request("new", change)
		f.wantSent("new refused ERR_UNAUTHORIZED")
		f.request("running", change)
		f.wantSent("running accepted as started")
		f.request("done", change, afterEvent(1))
		f.wantSent("done accepted as started", "done #2 succeeded, replayed")
	})
}

func TestALaneRunsOneJobAtATimeInOrder(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("a", change, inLane("db"))
		f.request("b", read, inLane("db"))
		f.request("c", change, inLane("db"))
		f.wantSent("b accepted", "c accepted")
		f.wantRuns("a")

		f.finish("a")
		f.wantSent("b accepted as started", "a #1 succeeded")
		f.finish("b")
		f.wantSent("c asks to start", "b #1 succeeded")
		f.grant("c")
		f.wantRuns("a", "b", "c")
	})
}

func TestChangingJobsWithNoLaneShareOneAndOtherJobsDoNotWaitForIt(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("a", change)
		f.request("b", change)
		f.request("c", read)
		f.wantSent("b accepted", "c accepted as started")
		f.start("d", change, inLane("other"))
		f.wantRuns("a", "c", "d")
	})
}

func TestCancellingAJobBeforeItsStartRefusesItAndFreesItsLane(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.request("asking", change)
		f.request("queued", change)
		f.request("next", change)
		f.wantSent("asking accepted with a start", "queued accepted", "next accepted")
		f.cancel("queued")
		f.wantSent("queued refused ERR_CANCELLED")
		f.cancel("asking")
		f.wantSent("asking refused ERR_CANCELLED with a start", "next asks to start")
		f.grant("asking")
		f.wantRuns()
	})
}

func TestCancellingARunningJobStopsItAndCancellingAnEndedJobDoesNothing(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("a", change)
		f.cancel("a")
		f.wantSent("a #1 ERR_CANCELLED")
		f.cancel("a")
		f.wantSent()
		f.reconnect()
		f.wantSent("a #1 ERR_CANCELLED")
	})
}

func TestACommandThatSucceedsDespiteACancelIsReportedAsASuccess(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.setBody("a", func(ctx context.Context, _ command.Job) (command.Result, error) {
			<-ctx.Done()
			return command.Result{}, nil
		})
		f.start("a", change)
		f.cancel("a")
		f.wantSent("a #1 succeeded")
	})
}

func TestTheTimeoutCountsFromTheStart(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.request("a", change)
		f.wantSent("a accepted with a start")
		f.sleep(2 * jobTimeout)
		f.grant("a")
		f.sleep(jobTimeout - time.Millisecond)
		f.wantSent()
		f.sleep(time.Millisecond)
		f.wantSent("a #1 ERR_TIMEOUT")
	})
}

func TestAnOrderThatExpiresBeforeItsStartNeverRuns(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.request("asking", change)
		f.request("queued", change)
		f.wantSent("asking accepted with a start", "queued accepted")
		f.sleep(orderLife + time.Second)
		f.grant("asking")
		f.wantSent("asking refused ERR_EXPIRED with a start", "queued refused ERR_EXPIRED")
		f.wantRuns()
	})
}

func TestAPanicFailsTheJobAndFreesItsLane(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.setBody("a", func(context.Context, command.Job) (command.Result, error) { panic("a bug") })
		f.start("a", change)
		f.wantSent("a #1 ERR_EXECUTION_FAILED")
		f.start("b", change)
		f.wantRuns("a", "b")
	})
}
