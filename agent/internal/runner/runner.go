// Package runner takes jobs from a request to an acknowledged result.
//
// A changing command runs only after the gateway has granted its start and the
// journal has recorded it. A refusal is sent only for a command that has not
// started. Jobs outlive connections: whatever the gateway has not acknowledged is
// offered again to the next one.
package runner

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// Config is what a Runner works with. Every field is required.
type Config struct {
	// Commands holds every registered command by type, and Allowed those that may run.
	Commands map[string]command.Command
	Allowed  map[string]bool
	Book     *journal.Book
	// DigestKey keys the journal's digests, so that they do not help to guess args.
	DigestKey []byte
	// OrderKeys returns the keys of which one must have signed an order.
	OrderKeys func() [][]byte
	// Pinned says that those are a backend's, and not the gateway's.
	Pinned bool
	// Capabilities returns what the host has and may use.
	Capabilities func() []string
	// Download reads a package from a gateway.
	Download func(ctx context.Context, sha256 string, offset int64) (io.ReadCloser, error)
	// Changed is called after a changing command, before its result is offered.
	Changed func()
	Log     *slog.Logger
	Now     func() time.Time
}

// Runner holds one agent's jobs.
type Runner struct {
	Config
	wake    notify.Signal
	closing chan struct{}
	restart chan struct{}
	// watchers are the goroutines that wait for the processes of an earlier run.
	watchers sync.WaitGroup

	// mu guards all below, and every job and lane.
	mu    sync.Mutex
	jobs  map[string]*job
	lanes map[string]*lane
	// unused holds, by job, a start that was handed back, in case that word was lost.
	unused map[string][]byte
	// unwanted says, of each job whose processes have outlived an earlier run,
	// whether it has been cancelled since.
	unwanted map[string]bool
	running  int
	stopping bool
	// alone is the job, if any, beside which no new one is taken.
	alone *job
	// progress, while Shutdown waits, is told when a job or the connection ends.
	progress notify.Signal
	out      outbox
}

type phase int

const (
	waiting phase = iota // for its turn in its lane
	asking               // for leave to start
	running
	ended // and not yet acknowledged
)

type job struct {
	id, cmdID string
	phase     phase
	// task is nil once the job has ended, so that its secrets do not linger.
	task *task
	// entry is what the journal holds, or will hold once the job starts.
	entry journal.Entry
	// resumed says that a crash cut an earlier run short.
	resumed bool
	// transient says that the journal need not hear of it, if it is read-only.
	transient bool
	lane      *lane
	start     *agentv1.Start
	stop      context.CancelCauseFunc

	// events are not acknowledged yet. The first `sent` of them have been offered
	// to this connection, and seq is the number of the newest.
	events []event
	sent   int
	seq    uint64
	inLine bool
}

// New returns a runner that has picked up what the journal left unsettled.
func New(config Config) (*Runner, error) {
	r := &Runner{
		Config: config, wake: notify.New(), closing: make(chan struct{}), restart: make(chan struct{}),
		jobs: map[string]*job{}, lanes: map[string]*lane{}, unused: map[string][]byte{}, unwanted: map[string]bool{},
	}
	return r, r.recoverJobs()
}

// Request answers an attempt to deliver a job to the agent with this identity.
func (r *Runner) Request(agent signing.Identity, req *agentv1.CommandRequest) {
	t, err := r.authenticate(agent, req)
	var unfit error
	if err == nil {
		unfit = r.check(t)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	j := &job{id: req.GetJobId(), cmdID: req.GetCmdId(), seq: req.GetLastEvent()}
	j.entry.TraceID = traceIDOf(req)
	if err != nil {
		r.refuse(j, err)
		return
	}
	if held := r.jobs[j.id]; held != nil && held.phase == ended && held.seq <= j.seq {
		// The gateway would drop that end as a repeat, so it is replayed below.
		r.acknowledge(held, held.seq)
	}
	if held := r.jobs[j.id]; held != nil {
		if r.agrees(j, t, &held.entry) {
			r.repeat(held, j, t)
		}
		return
	}
	recorded, err := r.Book.Get(j.id)
	switch {
	case err != nil:
		r.refuse(j, err)
	case recorded == nil:
		j.transient = req.GetTransient()
		r.admit(j, t, unfit)
	case !r.agrees(j, t, recorded):
	case recorded.End != nil:
		r.accept(j, true)
		r.replay(j, recorded, j.seq+1)
	default:
		r.interrupted(j, t, recorded, unfit)
	}
}

// agrees refuses an attempt that reuses a key for other work.
func (r *Runner) agrees(j *job, t *task, known *journal.Entry) bool {
	same := string(t.digest) == string(known.Digest)
	if !same {
		r.refuse(j, fault.New(fault.Conflict,
			"this agent has seen the idempotency key %q with another type or other args; use a new key for new work", t.order.GetIdempotencyKey()))
	}
	return same
}

// repeat answers another attempt at a job that the runner holds.
func (r *Runner) repeat(held, attempt *job, t *task) {
	held.cmdID = attempt.cmdID
	if held.phase < running {
		held.seq = max(held.seq, attempt.seq)
		held.task.trace = t.trace
	}
	r.accept(held, held.phase >= running || held.phase == waiting && held.resumed)
}

// admit takes on a job that has never started here.
func (r *Runner) admit(j *job, t *task, unfit error) {
	err := unfit
	if err == nil {
		err = r.unable()
	}
	if err != nil {
		r.refuse(j, err)
		return
	}
	j.task, j.transient = t, j.transient && t.command.Spec.ReadOnly
	j.entry.Digest, j.entry.OrderSHA256, j.entry.Lane = t.digest, t.orderSum, t.order.GetLane()
	r.enqueue(j)
}

// unable says why no new work can be taken now.
func (r *Runner) unable() error {
	switch {
	case r.stopping, r.alone != nil:
		return shuttingDown()
	case len(r.jobs) >= AgentJobs:
		return fault.Retry(fault.LimitExceeded, "the agent already holds %d jobs; this one must wait for some to end", AgentJobs)
	}
	return r.Book.Err()
}

func shuttingDown() error {
	return fault.Retry(fault.Unavailable, "the agent is shutting down; the job waits for its return")
}

func (r *Runner) accept(j *job, started bool) {
	ack := &agentv1.CommandAck{CmdId: j.cmdID, JobId: j.id, Accepted: true, Started: started}
	if j.phase == asking {
		ack.Start = j.start
	}
	r.reply(Message{agentv1.EventType_COMMAND_ACK, ack, j.entry.TraceID})
}

// refuse promises that the job has not started, and hands back any start.
func (r *Runner) refuse(j *job, cause error) {
	e := fault.From(cause)
	r.Log.Warn("refused a job", "job_id", j.id, "trace_id", j.entry.TraceID, "code", e.Code.String(), "error", e.Message)
	ack := &agentv1.CommandAck{CmdId: j.cmdID, JobId: j.id, Error: wireError(e, j.task.maskOrNone()), Start: j.start}
	if id := r.unused[j.id]; ack.Start == nil && id != nil {
		ack.Start = &agentv1.Start{Id: id}
	}
	r.reply(Message{agentv1.EventType_COMMAND_ACK, ack, j.entry.TraceID})
}

// Cancel stops a running command, or drops one that has not started.
func (r *Runner) Cancel(m *agentv1.CommandCancel) {
	r.mu.Lock()
	defer r.mu.Unlock()
	cause := fault.New(fault.Cancelled, "the job was cancelled")
	if m.GetReason() != "" {
		cause = fault.New(fault.Cancelled, "the job was cancelled: %s", m.GetReason())
	}
	if _, stray := r.unwanted[m.GetJobId()]; stray {
		r.unwanted[m.GetJobId()] = true
	}
	switch j := r.jobs[m.GetJobId()]; {
	case j == nil || j.phase == ended:
	case j.phase == running:
		j.stop(cause)
	default:
		r.drop(j, cause)
	}
}

// Shutdown takes no more work, and gives running commands the grace to finish and
// be acknowledged. Then it stops them. What is not delivered stays in the journal.
func (r *Runner) Shutdown(grace time.Duration) {
	// lastWord is how long results wait for a connection, and at least for an answer.
	const lastWord = 2 * time.Second
	deadline := time.Now().Add(grace)
	r.mu.Lock()
	r.stopping, r.progress = true, notify.New()
	for _, j := range r.jobs {
		switch {
		case j.phase >= running:
		case j.resumed:
			r.forget(j) // the next run resumes it
		default:
			r.drop(j, shuttingDown())
		}
	}
	r.mu.Unlock()

	idle := func() bool { return r.running == 0 }
	if !r.await(grace, idle) {
		r.mu.Lock()
		for _, j := range r.jobs {
			if j.phase == running {
				j.stop(fault.New(fault.Cancelled, "the agent was shut down, and stopped the command after a grace of %s", grace).With("reason", "shutdown"))
			}
		}
		r.mu.Unlock()
		if !r.await(CommandStop, idle) {
			r.Log.Error("a command does not stop; the next run of the agent will treat it as cut short by a crash")
		}
	}
	r.await(lastWord, func() bool { return len(r.jobs) == r.running })
	r.await(time.Until(deadline), func() bool { return len(r.jobs) == r.running || !r.out.attached })
	close(r.closing)
	r.watchers.Wait()
}

// await waits some time for a condition, which it tests under the lock.
func (r *Runner) await(limit time.Duration, holds func() bool) bool {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	for {
		r.mu.Lock()
		ok := holds()
		r.mu.Unlock()
		if ok {
			return true
		}
		select {
		case <-r.progress:
		case <-timer.C:
			return false
		}
	}
}
