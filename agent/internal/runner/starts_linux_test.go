package runner

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/mounts"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// useStartsDir restarts the fixture's runner with a folder for unused starts, inside parent.
func (f *fixture) useStartsDir(parent string) {
	f.startsDir = expect.Must(os.MkdirTemp(parent, "yakgate-test-"))
	dir := f.startsDir
	f.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	f.crash()
}

// crashWithStarts is crash for a runner with a folder for starts. The old runner's shutdown must not change that folder.
func (f *fixture) crashWithStarts() {
	old := f.startsDir
	f.startsDir = expect.Must(os.MkdirTemp(filepath.Dir(old), "yakgate-test-"))
	dir := f.startsDir
	f.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	expect.OK(os.CopyFS(dir, os.DirFS(old)))
	f.crash()
}

func TestAStartThatWasNeverUsedIsAskedForAgainAfterCrashes(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.useStartsDir("/dev/shm")
		f.request("a", change)
		f.wantSent("a accepted with a start")
		first := f.starts["a"].GetId()
		f.crashWithStarts()
		f.crashWithStarts()
		f.start("a", change)
		if !bytes.Equal(f.starts["a"].GetId(), first) {
			f.t.Fatal("the job asked for another start, which the gateway would refuse")
		}
		f.crashWithStarts()
		f.request("a", change)
		f.wantSent("a accepted as started", "a #1 ERR_OUTCOME_UNKNOWN")
		f.wantRuns("a")
	})
}

func TestAnUnusedStartIsHandedBackIfTheGatewayHasGivenItsJobUp(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.useStartsDir("/dev/shm")
		f.request("a", change)
		f.wantSent("a accepted with a start")
		first := f.starts["a"].GetId()
		f.crashWithStarts()
		f.sleep(UnclaimedStartWait)
		f.wantSent("a refused ERR_UNAVAILABLE with a start")
		if !bytes.Equal(f.starts["a"].GetId(), first) {
			f.t.Fatal("the refusal names another start")
		}
	})
}

func TestAStartThatWasHandedBackIsNeverUsedAfterACrash(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.useStartsDir("/dev/shm")
		f.request("a", change)
		f.wantSent("a accepted with a start")
		f.deny("a")
		f.wantSent("a refused ERR_WRONG_STATE with a start")
		returned := f.starts["a"].GetId()
		f.crashWithStarts()
		f.request("a", change)
		f.wantSent("a accepted with a start")
		if next := f.starts["a"]; bytes.Equal(next.GetId(), returned) || !bytes.Equal(next.GetReplaces(), returned) {
			f.t.Fatalf("the start %v should be a new one that replaces %x", next, returned)
		}
	})
}

func TestASupervisedCommandStartsAgainOnlyIfItsProgramHadNotStarted(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.useStartsDir("/dev/shm")
		f.setBody("late", func(ctx context.Context, job command.Job) (command.Result, error) {
			const unusedGroup = 1 << 30
			expect.OK(job.TrackProcessGroup(unusedGroup))
			<-ctx.Done()
			return command.Result{}, ctx.Err()
		})
		f.start("early", supervised)
		f.start("late", supervised, inLane("other"))
		first := f.starts["early"].GetId()
		f.crashWithStarts()
		f.request("late", supervised, inLane("other"))
		f.wantSent("late accepted as started", "late #1 ERR_OUTCOME_UNKNOWN")
		f.start("early", supervised)
		if !bytes.Equal(f.starts["early"].GetId(), first) {
			f.t.Fatal("the job asked for another start, which the gateway would refuse")
		}
		f.wantRuns("early", "late", "early")
	})
}

func TestAStartThatAnotherRunHasTakenOverIsNotUsed(t *testing.T) {
	withRunner(t, func(f *fixture) {
		f.useStartsDir("/dev/shm")
		f.request("a", change)
		f.wantSent("a accepted with a start")
		loadUnusedStarts(f.startsDir, f.runner.Log)
		f.grant("a")
		f.wantSent("a refused ERR_UNAVAILABLE with a start")
		f.wantRuns()
	})
}

func TestUnusedStartsAreNotKeptOnADisk(t *testing.T) {
	if mounts.InMemory(os.TempDir()) {
		t.Skip("the temporary folder is on a tmpfs")
	}
	withRunner(t, func(f *fixture) {
		f.useStartsDir(os.TempDir())
		f.request("a", change)
		if files := expect.Must(os.ReadDir(f.startsDir)); len(files) > 0 {
			f.t.Fatalf("a backup could bring back %v", files)
		}
	})
}

func FuzzParseStartFile(f *testing.F) {
	f.Add("job.00ff..RUN")
	f.Fuzz(func(t *testing.T, name string) {
		jobID, s, ok := parseStartFile(name)
		if !ok || strings.Contains(name, "/") {
			return
		}
		againID, again, ok := parseStartFile(filepath.Base((&unusedStarts{dir: "/", run: "run"}).path(jobID, s)))
		if !ok || againID != jobID || !bytes.Equal(again.asked, s.asked) || !bytes.Equal(again.returned, s.returned) {
			t.Errorf("%q does not survive a round trip", name)
		}
	})
}
