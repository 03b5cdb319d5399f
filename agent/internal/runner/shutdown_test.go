package runner

import (
	"context"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const grace = 30 * time.Second

func TestShutdownRefusesUnstartedJobsAndWaitsForARunningOneToBeAcknowledged(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("running", change)
		f.request("queued", change)
		f.wantSent("queued accepted")
		done := f.shutdown(grace)
		f.request("late", read)
		f.wantSent("queued refused ERR_UNAVAILABLE", "late refused ERR_UNAVAILABLE")

		f.sleep(grace / 2)
		f.finish("running")
		f.wantSent("running #1 succeeded")
		f.sleep(grace / 4)
		if isClosed(done) {
			f.t.Fatal("Shutdown returned within the grace, before the result was acknowledged")
		}
		f.acknowledge("running", 1)
		if !isClosed(done) {
			f.t.Fatal("Shutdown is still waiting, with nothing left to deliver")
		}
	})
}

func TestShutdownStopsACommandWhenTheGraceEndsAndKeepsItsOutcome(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("a", change)
		done := f.shutdown(grace)
		f.sleep(grace - time.Millisecond)
		f.wantSent()
		f.sleep(time.Millisecond)
		f.wantSent("a #1 ERR_CANCELLED")
		<-done
		f.crash()
		f.wantSent("a #1 ERR_CANCELLED")
	})
}

func TestShutdownGivesUpOnACommandThatIgnoresItsContext(t *testing.T) {
	withRunner(t, func(f *fixture) {
		release := make(chan struct{})
		f.setBody("a", func(context.Context, command.Job) (command.Result, error) {
			<-release
			return command.Result{}, nil
		})
		f.start("a", change)
		began := time.Now()
		<-f.shutdown(grace)
		took := time.Since(began)
		close(release)
		f.sleep(0)
		if took != grace+CommandStop {
			f.t.Fatalf("Shutdown took %s, want %s", took, grace+CommandStop)
		}
	})
}

func TestARestartWaitsForOtherJobsAndLeavesItsOwnToResume(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.setBody("update", func(ctx context.Context, job command.Job) (command.Result, error) {
			if job.Resumed() {
				return command.Result{}, nil
			}
			expect.OK(job.(command.Agent).Quiesce(ctx))
			return command.Result{}, command.ErrRestart
		})
		f.start("other", change, inLane("other"))
		f.start("update", converge)
		f.request("late", read)
		f.wantSent("late refused ERR_UNAVAILABLE")
		f.sleep(time.Second)
		if isClosed(f.runner.Restart()) {
			f.t.Fatal("the runner asked for a restart while another job was running")
		}
		f.finish("other")
		f.wantSent("other #1 succeeded")
		f.acknowledge("other", 1)
		f.sleep(2 * time.Second)
		if !isClosed(f.runner.Restart()) {
			f.t.Fatal("the runner did not ask for a restart")
		}
		f.crash()
		f.start("update", converge)
		f.wantSent("update #1 succeeded")
	})
}
