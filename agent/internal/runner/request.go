package runner

import (
	"bytes"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// Request answers an attempt to deliver a job to the agent with this identity.
func (r *Runner) Request(agent signing.Identity, req *agentv1.CommandRequest) {
	r.policyMu.Lock()
	defer r.policyMu.Unlock()
	t, err := r.authenticate(agent, req)
	// A validation error refuses only a job that has never started, so it is kept until that is known.
	var invalid error
	if err == nil {
		invalid = r.validate(t)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	j := &job{id: req.GetJobId(), cmdID: req.GetCmdId(), seq: req.GetLastEvent(), liveTail: req.GetLiveTail()}
	j.entry.TraceID = traceIDOf(req)
	if err != nil {
		r.refuse(j, err)
		return
	}
	if held := r.jobs[j.id]; held != nil && held.phase == ended && held.seq <= j.seq {
		// The gateway already has an event with the final event's number, and would drop that one as a repeat.
		// Forget the job, so that it is replayed below under a new number.
		r.acknowledge(held, held.seq)
	}
	if held := r.jobs[j.id]; held != nil {
		if bytes.Equal(t.digest, held.entry.Digest) {
			r.acceptRepeat(held, j, t)
		} else {
			r.refuse(j, keyReused(t))
		}
		return
	}
	recorded, err := r.Journal.Get(j.id)
	switch {
	case err != nil:
		r.refuse(j, err)
	case recorded == nil && invalid != nil:
		r.refuse(j, invalid)
	case recorded == nil:
		j.transient = req.GetTransient() && t.command.Spec.ReadOnly
		r.admit(j, t)
	case !bytes.Equal(t.digest, recorded.Digest):
		r.refuse(j, keyReused(t))
	case recorded.End != nil:
		r.accept(j, true)
		r.replay(j, recorded, j.seq+1)
	case r.hasSupervisor(j.id):
		r.accept(j, true) // This run is stopping, and has left the job to the next.
	default:
		r.resumeOrEnd(j, t, recorded, invalid)
	}
}

func keyReused(t *task) error {
	return fault.New(fault.Conflict,
		"this agent has seen the idempotency key %q with another type or other args; use a new key for new work",
		t.order.GetIdempotencyKey())
}

// acceptRepeat answers another attempt at a job that the runner holds.
func (r *Runner) acceptRepeat(held, attempt *job, t *task) {
	held.cmdID = attempt.cmdID
	held.liveTail = attempt.liveTail
	held.progressed.Notify()
	if held.phase < running {
		held.seq = max(held.seq, attempt.seq)
		held.task.trace = t.trace
	}
	r.accept(held, held.phase >= running || held.phase == queued && held.resumed)
}

// admit takes on a valid job that has never started here.
func (r *Runner) admit(j *job, t *task) {
	if err := r.checkCapacity(t); err != nil {
		r.refuse(j, err)
		return
	}
	j.task = t
	j.entry.Digest = t.digest
	j.entry.OrderSHA256 = t.orderSum
	j.entry.Lane = t.order.GetLane()
	r.enqueue(j)
}

// checkCapacity fails if the runner cannot take a new job now.
func (r *Runner) checkCapacity(t *task) error {
	switch {
	case r.stopping, r.exclusive != nil:
		return shuttingDown()
	case len(r.jobs) >= AgentJobs:
		return fault.Retry(fault.LimitExceeded,
			"the agent already holds %d jobs; this one must wait for some to end", AgentJobs)
	case !r.hasRoomForArgs(t):
		return fault.Retry(fault.LimitExceeded,
			"the agent's jobs may have %d MiB of large args together; this one must wait for some to end",
			AgentArgsBytes>>20)
	}
	return r.Journal.Err()
}

// hasRoomForArgs reports whether a task's args fit in AgentArgsBytes. Any args fit if no job has large ones.
func (r *Runner) hasRoomForArgs(t *task) bool {
	size := t.largeArgsBytes
	if size == 0 {
		return true
	}
	held := 0
	for _, j := range r.jobs {
		if j.task != nil {
			held += j.task.largeArgsBytes
		}
	}
	return held == 0 || held+size <= AgentArgsBytes
}

func (r *Runner) accept(j *job, started bool) {
	ack := &agentv1.CommandAck{CmdId: j.cmdID, JobId: j.id, Accepted: true, Started: started}
	if j.phase == awaitingGrant {
		ack.Start = j.start
	}
	r.reply(Message{agentv1.EventType_COMMAND_ACK, ack, j.entry.TraceID})
}

// refuse tells the gateway that the job has not started, and hands back any start that the job asked for.
func (r *Runner) refuse(j *job, cause error) {
	e := fault.From(cause)
	r.Log.Warn("refused a job",
		"job_id", j.id, "trace_id", j.entry.TraceID, "code", e.Code.String(), "error", e.Message)
	ack := &agentv1.CommandAck{CmdId: j.cmdID, JobId: j.id, Error: j.task.maskOrNone().Error(e)}
	// A start stays with the job that the runner holds, if only another attempt at it is refused.
	if held := r.jobs[j.id]; held == nil || held == j {
		ack.Start = r.starts.handBack(j.id)
	}
	if ack.Start == nil {
		ack.Start = r.starts.returned(j.id)
	}
	r.reply(Message{agentv1.EventType_COMMAND_ACK, ack, j.entry.TraceID})
}

// Cancel stops a running command, or drops one that has not started.
func (r *Runner) Cancel(m *agentv1.CommandCancel) {
	r.mu.Lock()
	defer r.mu.Unlock()
	// The job's state says that it was cancelled, so a reason that says only that is left out.
	why := ""
	if reason := m.GetReason(); reason != "" && reason != "the job was cancelled" {
		why = " (" + reason + ")"
	}
	if _, hasOrphans := r.orphanCancelled[m.GetJobId()]; hasOrphans {
		r.orphanCancelled[m.GetJobId()] = true
	}
	switch j := r.jobs[m.GetJobId()]; {
	case j == nil || j.phase == ended:
	case j.phase == running:
		j.stop(fault.New(fault.Cancelled, "the command was told to stop%s", why))
	default:
		r.drop(j, fault.New(fault.Cancelled, "the command was told not to start%s", why))
	}
}
