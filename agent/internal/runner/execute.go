package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/abandon"
	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/agent/internal/output"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// launch starts a job's command.
func (r *Runner) launch(j *job) {
	now := r.Now()
	if !j.resumed {
		j.entry.StartID = j.start.GetId()
		j.entry.StartedAt = now
	}
	j.entry.Deadline = now.Add(j.task.timeout())
	r.execute(j, (*execution).run)
}

// execute makes a job a running one, and calls run in a goroutine. Shutdown waits for that through r.running.
func (r *Runner) execute(j *job, run func(*execution, context.Context)) {
	ctx, stop := context.WithCancelCause(context.Background())
	j.phase = running
	j.stop = stop
	j.progressed = notify.New()
	r.running++
	x := &execution{r: r, job: j, task: j.task, entry: j.entry, startFile: j.startFile, began: r.Now()}
	x.log = output.New(j.task.mask, r.pool, func(m *agentv1.CommandLog) { x.emit(m) })
	x.log.SendTail(r.tailRate, x.wantsTail)
	go func() {
		defer stop(nil)
		run(x, ctx)
	}()
}

// end queues a job's final event and frees its lane.
func (r *Runner) end(j *job, last event) {
	j.phase = ended
	j.task = nil
	j.entry.Unacked = nil
	j.entry.End = nil
	if r.exclusive == j {
		r.exclusive = nil
	}
	r.queueEvent(j, last)
	r.leaveLane(j)
}

// execution is one run of a command, and the command.Job that it sees.
type execution struct {
	r     *Runner
	job   *job
	task  *task
	log   *output.Log
	began time.Time
	supervision

	// mu guards the fields below. Lock order: mu, then the log's lock, then the runner's.
	mu    sync.Mutex
	entry journal.Entry
	spans spans
	steps int
	// startFile is job.startFile, or empty once that file has been deleted.
	startFile string
	// closed says that the command has returned, or has handed its program to a supervisor. Its later calls are ignored.
	closed bool
}

func (x *execution) run(ctx context.Context) {
	if !x.recordStart() {
		return
	}
	r, j, t := x.r, x.job, x.task
	x.spans.begin(t.trace, t.order.GetType(), j.id, r.Now())
	r.Log.Debug("started a job",
		"job_id", j.id, "trace_id", x.entry.TraceID, "type", t.order.GetType(), "resumed", j.resumed)

	ctx, cancel := context.WithTimeout(ctx, t.timeout())
	defer cancel()
	result, err := x.await(ctx)
	if errors.Is(err, command.ErrRestart) && x.suspend() {
		return
	}
	x.finish(ctx, result, err)
}

// finish records and queues the end of a job whose command has returned.
func (x *execution) finish(ctx context.Context, result command.Result, err error) {
	if x.left {
		x.leave()
		return
	}
	r, j, t := x.r, x.job, x.task
	_ = x.useStart() // It is gone already, unless the command failed before it started its program.
	last, failure := x.conclude(x.judge(ctx, result, err))
	end, entry, onDisk := x.recordEnd(last)
	x.releaseSupervisor(onDisk)
	outcome := "succeeded"
	if failure != nil {
		outcome = failure.GetCode().String()
	}
	r.Log.Info("finished a job", "job_id", j.id, "trace_id", entry.TraceID,
		"type", cmp.Or(t.order.GetType(), "(adopted)"), "outcome", outcome, "took", r.Now().Sub(x.began))

	r.mu.Lock()
	defer r.mu.Unlock()
	j.entry = entry
	if len(entry.Groups) > 0 {
		r.watchOrphans(j.id, &entry, ctx.Err() != nil)
	}
	r.running--
	r.end(j, end)
	r.progress.Notify()
}

// recordStart syncs a changing job's start to the journal, and reports whether the command may run.
// If it may not, the job has been refused.
func (x *execution) recordStart() bool {
	r, j := x.r, x.job
	if x.task.command.Spec.ReadOnly {
		return true
	}
	err := r.Journal.Put(j.id, new(x.entry))
	if err == nil && !x.task.command.Supervised {
		err = x.useStart()
	}
	// A resumed job runs even if the write failed: it is on record already, and a refusal would deny that it started.
	if err == nil || j.resumed {
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.Journal.PutAsync(j.id, nil)
	r.running--
	r.dropGranted(j, err)
	return false
}

// useStart deletes the file that would let the agent's next run start the job.
func (x *execution) useStart() error {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.startFile == "" {
		return nil
	}
	if err := os.Remove(x.startFile); err != nil {
		return fault.Retry(fault.Unavailable, "the agent cannot delete its record of an unused start: %w", err)
	}
	x.startFile = ""
	return nil
}

// recordEnd numbers the job's final event, and writes it to the journal with the unacknowledged events before it.
func (x *execution) recordEnd(last frames.Message) (end event, entry journal.Entry, onDisk bool) {
	r, j := x.r, x.job
	r.mu.Lock()
	seq := j.nextSeq()
	unacked := slices.Clone(j.events)
	r.mu.Unlock()

	entry = x.entry
	entry.Groups = x.survivors()
	if entry.Groups == nil {
		entry.Deadline = time.Time{}
	}
	entry.End = new(encodeEvent(last, seq))
	if !j.transient {
		r.Journal.AttachEvents(j.id, &entry, storedEvents(unacked))
	}
	if !x.task.command.Spec.ReadOnly {
		err := r.Journal.Put(j.id, &entry)
		onDisk = err == nil
		if err != nil {
			r.Log.Error("a result is kept only in memory for now",
				"job_id", j.id, "trace_id", entry.TraceID, "error", err)
		}
		r.Changed()
	} else if !j.transient {
		r.Journal.PutAsync(j.id, &entry)
	}
	return r.hold(*entry.End), entry, onDisk
}

// await runs the command. A changing command keeps its job and its lane until it returns, because it could still
// change the host. A read-only one is abandoned if it does not stop.
func (x *execution) await(ctx context.Context) (command.Result, error) {
	spec := x.task.command.Spec
	if !spec.ReadOnly {
		return x.call(ctx)
	}
	call := func() (command.Result, error) { return x.call(ctx) }
	result, err := abandon.Call(ctx, &x.r.blocked, spec.Type, ReadOnlyStop, call)
	if errors.Is(err, abandon.ErrAbandoned) {
		x.r.Log.Warn("a read-only command does not stop, so its job ends without it; look for a mount that hangs",
			"job_id", x.job.id, "trace_id", x.task.trace.traceID, "type", spec.Type)
	}
	return result, err
}

// call runs the command, and turns a panic into an error.
func (x *execution) call(ctx context.Context) (result command.Result, err error) {
	if ctx.Err() != nil {
		return command.Result{UnchangedIfStopped: true}, ctx.Err()
	}
	defer func() {
		if p := recover(); p != nil {
			text := x.task.mask.Text(fmt.Sprint(p), wirelimit.MessageBytes)
			x.r.Log.Error("a command panicked",
				"job_id", x.job.id, "trace_id", x.task.trace.traceID, "panic", text, "stack", string(debug.Stack()))
			result.Changed = !x.task.command.Spec.ReadOnly // Nobody knows how far it came.
			err = fault.New(fault.ExecutionFailed, "the command panicked: %s; the agent's log has the stack", text)
		}
	}()
	return x.task.command.Run(ctx, x)
}

func (x *execution) emit(body frames.Message) {
	e := x.r.hold(encodeEvent(body, 0))
	x.r.mu.Lock()
	defer x.r.mu.Unlock()
	e.seq = x.job.nextSeq()
	x.r.queueEvent(x.job, e)
}

// wantsTail reports whether more of the output's tail may be emitted now. It returns false while the job's
// unacknowledged events fill the window, so that the queue does not grow when the gateway is slow or unreachable.
func (x *execution) wantsTail() bool {
	x.r.mu.Lock()
	defer x.r.mu.Unlock()
	if !x.job.liveTail {
		return false
	}
	room := wirelimit.UnackedBytes
	for _, e := range x.job.events {
		room -= e.size()
		if room <= 0 {
			return false
		}
	}
	return true
}

func (x *execution) ID() string          { return x.job.id }
func (x *execution) Args() []byte        { return slices.Clone(x.task.args) }
func (x *execution) Resumed() bool       { return x.job.resumed }
func (x *execution) Traceparent() string { return x.spans.traceparent }
func (x *execution) Stdout() io.Writer {
	return x.log.Writer(agentv1.OutputStream_OUTPUT_STREAM_STDOUT)
}
func (x *execution) Stderr() io.Writer {
	return x.log.Writer(agentv1.OutputStream_OUTPUT_STREAM_STDERR)
}

func (x *execution) Step(name, message string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.closed || x.steps >= wirelimit.ProgressEvents {
		return
	}
	x.steps++
	name = x.task.mask.Text(name, wirelimit.NameBytes)
	x.spans.step(name, x.r.Now())
	x.log.Flush()
	x.emit(&agentv1.CommandProgress{Step: name, Message: x.task.mask.Text(message, wirelimit.MessageBytes)})
}

func (x *execution) TrackProcessGroup(pgid int) error {
	if err := x.useStart(); err != nil {
		return err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if pgid <= 1 {
		return fault.New(fault.Internal, "%d is not a command's process group", pgid)
	}
	// A read-only command leaves nothing that a later job must wait for.
	if x.closed || x.task.command.Spec.ReadOnly {
		return nil
	}
	gone := func(g process.Group) bool { return !g.Alive() }
	alive := slices.DeleteFunc(slices.Clone(x.entry.Groups), gone)
	x.entry.Groups = slices.Concat(alive, []process.Group{process.IdentifyGroup(pgid)})
	return x.r.Journal.Put(x.job.id, new(x.entry))
}
