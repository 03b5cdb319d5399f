package runner

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/supervisor"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

var _ supervisor.Job = (*execution)(nil)

// supervision is the part of an execution that concerns a supervisor. Only the command's goroutine changes it.
type supervision struct {
	supervisor *supervisor.Client
	// adopted says that an earlier run of the agent started the supervisor.
	adopted bool
	// Following a supervisor ends with one of these: the program's exit, why that cannot be known, or that the
	// agent is stopping and has left the program running.
	exit *supervisor.Exit
	lost *fault.Error
	left bool
}

func (r *Runner) supervisorDir(jobID string) string { return filepath.Join(r.SupervisorsDir, jobID) }

// Supervise hands the job's program to a supervisor, and follows it to its end.
func (x *execution) Supervise(ctx context.Context, p supervisor.Program) (*supervisor.Exit, error) {
	if err := x.startSupervisor(ctx, p); err != nil {
		return nil, err
	}
	exit, err := x.follow(ctx)
	if x.lost != nil && x.reclaimStart() {
		x.lost = nil
		p.CleanUp()
		failure := fault.New(fault.ExecutionFailed, "the command's supervisor ended before it started the command; "+
			"check the server's free memory and its limit on processes, and enqueue the job again under a new key")
		return &supervisor.Exit{Failure: failure.Proto()}, nil
	}
	return exit, err
}

// reclaimStart reports whether the start's file was still there, and deletes it. A supervisor deletes that file before
// it starts the program, so the program has then never run.
func (x *execution) reclaimStart() bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.startFile != "" && os.Remove(x.startFile) == nil
}

// startSupervisor closes the execution to further output and steps, because the supervisor numbers the job's events
// from here on.
func (x *execution) startSupervisor(ctx context.Context, p supervisor.Program) error {
	r, j, t := x.r, x.job, x.task
	x.mu.Lock()
	defer x.mu.Unlock()
	// The hash in a result covers all output, so a command that has printed something keeps its program to itself.
	if !r.Supervise || t.command.Spec.ReadOnly || x.closed || x.log.Printed() > 0 || ctx.Err() != nil {
		return supervisor.ErrUnavailable
	}
	_, secrets, err := t.command.Spec.Redact(t.args)
	if err != nil {
		return supervisor.ErrUnavailable
	}
	r.mu.Lock()
	unacked, last := slices.Clone(j.events), j.seq
	r.mu.Unlock()

	x.supervisor, err = supervisor.Start(r.supervisorDir(j.id), supervisor.Spec{
		JobID: j.id, Program: p, Secrets: secrets, StartFile: x.startFile,
		Timeout: min(t.timeout(), x.entry.Deadline.Sub(r.Now())), TimeoutReason: timeoutReason(t).Proto(),
		Events: slices.Collect(storedEvents(unacked)), LastEvent: last, Spans: x.spans.list,
	})
	if err != nil {
		r.Log.Warn("cannot start a supervisor, so the command will not outlive the agent; check the disk and the memory",
			"job_id", j.id, "trace_id", x.entry.TraceID, "error", err)
		return supervisor.ErrUnavailable
	}
	x.closed = true
	x.log.Close()
	r.mu.Lock()
	defer r.mu.Unlock()
	j.supervised = true
	return nil
}

// adopt takes over a job that an earlier run of the agent handed to a supervisor. It needs neither the job's order
// nor a grant, because it starts nothing.
func (r *Runner) adopt(id string, e *journal.Entry) {
	j := &job{id: id, entry: *e, task: &task{}, supervised: true, lane: r.laneNamed(e.Lane)}
	j.lane.jobs = append(j.lane.jobs, j)
	r.jobs[id] = j
	r.Log.Info("adopted a command of the agent's last run", "job_id", id, "trace_id", e.TraceID)
	r.execute(j, func(x *execution, ctx context.Context) {
		x.supervisor = supervisor.Attach(r.supervisorDir(id))
		x.adopted = true
		x.closed = true
		result := command.Result{Changed: true}
		exit, err := x.follow(ctx)
		if err == nil {
			x.spans.list = exit.Spans
			result, err = exit.Result()
		}
		x.finish(ctx, result, err)
	})
}

// follow relays a supervisor's events until its program has ended, or until the agent leaves it.
func (x *execution) follow(ctx context.Context) (*supervisor.Exit, error) {
	following, leave := context.WithCancelCause(context.Background())
	var steering sync.WaitGroup
	defer steering.Wait()
	defer leave(nil)
	steering.Go(func() { x.steer(ctx, following, leave) })

	exit, err := x.supervisor.Follow(following, x.relay)
	switch {
	case err == nil:
		x.exit = exit
		x.r.mu.Lock()
		x.job.seq = max(x.job.seq, exit.LastEvent)
		x.r.mu.Unlock()
		return exit, nil
	case errors.Is(err, supervisor.ErrLost):
		x.lost = fault.New(fault.OutcomeUnknown,
			"%w; the command may still be running, unless the host lost power; look at the host, then resolve the job", err)
		return nil, x.lost
	}
	x.left = true
	return nil, err
}

// survivors returns the program's process group, if that has outlived its supervisor.
func (x *execution) survivors() []process.Group {
	if x.lost == nil {
		return nil
	}
	if group := supervisor.Group(x.r.supervisorDir(x.job.id)); group.Alive() {
		return []process.Group{group}
	}
	return nil
}

func (x *execution) relay(e supervisor.Event) {
	r, j := x.r, x.job
	held := r.hold(e.Event)
	r.mu.Lock()
	defer r.mu.Unlock()
	j.seq = e.Seq
	r.queueEvent(j, held)
	if e.LiveTail {
		now := time.Now()
		j.tailDue = now.Add(r.tailRate.ReserveN(now, max(len(e.Message), wirelimit.TailEventBytes)).DelayFrom(now))
	}
}

// steer passes acknowledgements and a cancel on to the supervisor, and decides when a stopping agent leaves it.
func (x *execution) steer(ctx, following context.Context, leave context.CancelCauseFunc) {
	r := x.r
	stopped, stopBegun := ctx.Done(), r.stopBegun
	var scoped <-chan struct{}
	pace := time.NewTimer(0)
	defer pace.Stop()
	for {
		select {
		case <-following.Done():
			return
		case <-x.job.progressed:
			x.passAcknowledgement(pace)
		case <-pace.C:
			x.passAcknowledgement(pace)
		case <-stopped:
			stopped = nil
			// The supervisor keeps the timeout itself, so only a cancel or a shutdown has a cause to pass on.
			if cause, ok := errors.AsType[*fault.Error](context.Cause(ctx)); ok {
				x.supervisor.Stop(cause.Proto())
			}
		case <-stopBegun:
			stopBegun, scoped = nil, x.supervisor.Scoped()
		case <-scoped:
			// Without a scope the program may end with the agent, as in a container, so it gets the grace first.
			scoped = nil
			if !r.hostIsStopping() {
				leave(supervisor.ErrLeft)
			}
		case <-r.leaving:
			leave(supervisor.ErrLeft)
			return
		}
	}
}

// passAcknowledgement tells the supervisor which events the gateway has. While the agent's jobs together are past
// their rate for live tails, it sets the timer instead. The supervisor's window then stays full.
func (x *execution) passAcknowledgement(timer *time.Timer) {
	x.r.mu.Lock()
	defer x.r.mu.Unlock()
	if wait := time.Until(x.job.tailDue); wait > 0 {
		timer.Reset(wait)
		return
	}
	x.supervisor.Acknowledge(x.job.acknowledged, x.job.liveTail)
}

// leave gives up a job whose program goes on running. The job stays unfinished in the journal, for the next run.
func (x *execution) leave() {
	r, j := x.r, x.job
	x.supervisor.Close()
	r.Log.Info("left a command running, for the agent's next run", "job_id", j.id, "trace_id", x.entry.TraceID)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.running--
	r.discardEvents(j)
	delete(r.jobs, j.id)
	r.progress.Notify()
}

// releaseSupervisor disconnects from the supervisor. If the journal has the result on disk, the job's folder is
// deleted, and the supervisor exits. Otherwise the supervisor keeps the result until the gateway has it.
func (x *execution) releaseSupervisor(resultOnDisk bool) {
	if x.supervisor == nil {
		return
	}
	if resultOnDisk {
		x.r.removeSupervisorDir(x.job.id)
	}
	x.supervisor.Close()
}

func (r *Runner) removeSupervisorDir(jobID string) {
	_ = os.RemoveAll(r.supervisorDir(jobID)) // The agent's next start deletes what is left.
}

// removeFinishedSupervisors deletes the folders of the jobs that were not adopted.
func (r *Runner) removeFinishedSupervisors() {
	folders, _ := os.ReadDir(r.SupervisorsDir) // Usually there are none.
	for _, folder := range folders {
		if j := r.jobs[folder.Name()]; j == nil || j.phase != running {
			r.removeSupervisorDir(folder.Name())
		}
	}
}

func (r *Runner) hasSupervisor(jobID string) bool {
	_, err := os.Stat(r.supervisorDir(jobID))
	return r.SupervisorsDir != "" && err == nil
}
