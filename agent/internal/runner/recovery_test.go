package runner

import (
	"bytes"
	"testing"
	"time"
)

func TestAfterACrashAnUndeliveredResultIsSentWithoutARequest(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.setBody("a", steps(1))
		f.start("a", change)
		f.crash()
		f.wantSent("a #1 step", "a #2 succeeded")
		f.acknowledge("a", 2)
		f.sleep(2 * time.Second) // The delivery is recorded asynchronously.
		f.crash()
		f.wantSent()
		f.request("a", change, afterEvent(2))
		f.wantSent("a accepted as started", "a #3 succeeded, replayed")
		f.wantRuns("a")
	})
}

func TestAfterACrashACommandThatIsNotConvergentEndsAsUnknown(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("a", change)
		f.crash()
		f.wantSent()
		f.request("a", change, afterEvent(4))
		f.wantSent("a accepted as started", "a #5 ERR_OUTCOME_UNKNOWN")
		f.wantRuns("a")
	})
}

func TestAfterACrashAConvergentCommandResumesWithANewGrant(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("a", converge)
		first := f.starts["a"].GetId()
		f.crash()
		f.request("a", converge)
		f.wantSent("a accepted with a start")
		if start := f.starts["a"]; !start.GetResume() || !bytes.Equal(start.GetReplaces(), first) {
			f.t.Fatalf("the start is %v, want one that resumes %x", start, first)
		}
		f.wantRuns("a")
		f.grant("a")
		f.finish("a")
		f.wantSent("a #1 succeeded")
		f.wantRuns("a", "a resumed")
	})
}

func TestAResumedJobGoesAheadOfQueuedJobs(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.start("a", converge)
		f.crash()
		f.start("b", change)
		f.request("c", change)
		f.request("a", converge)
		f.wantSent("c accepted", "a accepted as started")
		f.finish("b")
		f.wantSent("a asks to start", "b #1 succeeded")
	})
}

func TestAnInterruptedJobThatMayNotResumeEndsAsUnknownAndIsNotRefused(t *testing.T) {
	for name, stop := range map[string]func(*fixture, string){"denied": (*fixture).deny, "cancelled": (*fixture).cancel} {
		t.Run(name, func(t *testing.T) {
			withRunner(t, func(f *fixture) {
				f.start("a", converge)
				f.crash()
				f.request("a", converge)
				f.wantSent("a accepted with a start")
				stop(f, "a")
				f.wantSent("a #1 ERR_OUTCOME_UNKNOWN")
				f.wantRuns("a")
			})
		})
	}
	t.Run("no longer allowed", func(t *testing.T) {
		withRunner(t, func(f *fixture) {
			f.start("a", converge)
			f.crash()
			f.allowed[converge] = false
			f.request("a", converge)
			f.wantSent("a accepted as started", "a #1 ERR_OUTCOME_UNKNOWN")
		})
	})
}
