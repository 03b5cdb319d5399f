package runner

import (
	"bytes"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/agent/internal/output"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// recoverJobs queues the journal's undelivered results, adopts the supervised jobs, and watches the other processes
// that survived the last run. Any other interrupted job waits for the gateway's next attempt, because only that has
// the job's args and its last event number.
func (r *Runner) recoverJobs() error {
	if err := r.forgetUnusedStarts(); err != nil {
		return err
	}
	ids, err := r.Journal.Unsettled()
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, id := range ids {
		e, err := r.Journal.Get(id)
		if err != nil {
			return err
		}
		if e == nil { // The journal proved damaged, and has been replaced.
			continue
		}
		if e.End != nil && !e.Delivered {
			r.recoverEvents(id, e)
		}
		if e.End == nil && r.hasSupervisor(id) {
			r.adopt(id, e)
		}
		if len(e.Groups) > 0 {
			r.watchOrphans(id, e, false)
		}
	}
	r.removeFinishedSupervisors()
	return nil
}

// forgetUnusedStarts deletes the journal's entry of each job whose start was recorded and never used. Such a job is
// new to this run, and asks for the same start.
func (r *Runner) forgetUnusedStarts() error {
	for id, unused := range r.starts.byJob {
		e, err := r.Journal.Get(id)
		switch {
		case err != nil:
			return err
		case e == nil:
		case e.End == nil && len(unused.asked) > 0 && bytes.Equal(e.StartID, unused.asked):
			_ = r.Journal.Put(id, nil) // After an error the journal tries again, and takes no job until then.
		default:
			r.starts.forget(id)
		}
	}
	return nil
}

// handBackLater hands back the unused starts of an earlier run whose jobs the gateway does not send on this
// connection. The gateway has given those jobs up as unknown, and so learns that they never started.
func (r *Runner) handBackLater() {
	unclaimed := func() (ids []string) {
		for id, unused := range r.starts.byJob {
			if len(unused.asked) > 0 && r.jobs[id] == nil {
				ids = append(ids, id)
			}
		}
		return ids
	}
	if len(unclaimed()) == 0 {
		return
	}
	r.out.handBack = time.AfterFunc(UnclaimedStartWait, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, id := range unclaimed() {
			if r.out.attached {
				r.refuse(&job{id: id}, fault.Retry(fault.Unavailable, "the agent stopped before it started the command"))
			}
		}
	})
}

// recoverEvents queues the events of a job that has finished, and whose end the gateway has not acknowledged.
func (r *Runner) recoverEvents(id string, e *journal.Entry) {
	j := &job{id: id, entry: *e, seq: e.End.Seq}
	lost, err := r.Journal.ReadEvents(id, e, func(stored journal.Event) { r.queueEvent(j, r.hold(stored)) })
	if err != nil {
		r.Log.Error("some of a job's output is lost, and is reported as a gap; check the disk",
			"job_id", id, "trace_id", e.TraceID, "bytes", lost, "error", err)
		r.queueEvent(j, r.hold(encodeEvent(lostOutput(int(lost)), j.seq-1)))
	}
	r.jobs[id] = j
	r.end(j, r.hold(encodeEvent(recordedEnd(j), j.seq)))
}

// resumeOrEnd answers an attempt at a job that a crash interrupted. Only a convergent command resumes.
func (r *Runner) resumeOrEnd(j *job, t *task, recorded *journal.Entry, invalid error) {
	j.entry = *recorded
	j.task = t
	j.resumed = true
	switch {
	case invalid != nil:
		r.accept(j, true)
		r.endUnknown(j, "it cannot resume: "+invalid.Error())
	case !t.command.Spec.Convergent || t.command.Spec.ReadOnly:
		r.accept(j, true)
		r.endUnknown(j, "it is not safe to run twice")
	case r.stopping:
		r.accept(j, true)
	default:
		r.enqueue(j)
	}
}

// endUnknown ends a job that started in an earlier run and will not resume. The journal write is asynchronous: if
// it is lost, the next run reaches the same outcome.
func (r *Runner) endUnknown(j *job, why string) {
	cause := fault.New(fault.OutcomeUnknown,
		"the agent stopped while the command was running, and %s; "+
			"look at the host, then resolve the job", why)
	r.Log.Warn("a job's outcome is unknown", "job_id", j.id, "trace_id", j.entry.TraceID, "error", cause.Message)
	end := encodeEvent(unknownEnd(j, cause), j.nextSeq())
	j.entry.End = &end
	r.Journal.PutAsync(j.id, new(j.entry))
	r.jobs[j.id] = j
	r.end(j, r.hold(end))
}

func unknownEnd(j *job, cause *fault.Error) *agentv1.CommandError {
	return &agentv1.CommandError{
		Error: output.Mask{}.Error(cause),
		Outcome: &agentv1.Outcome{
			ExitCode: -1, OrderSha256: j.entry.OrderSHA256, StartedAt: timestamppb.New(j.entry.StartedAt),
		},
	}
}

// finalEvent is a CommandResult or a CommandError.
type finalEvent interface {
	frames.Message
	GetOutcome() *agentv1.Outcome
}

func recordedEnd(j *job) finalEvent {
	body, err := decodeEvent(j.id, *j.entry.End)
	if end, ok := body.(finalEvent); ok && err == nil && end.GetOutcome() != nil {
		return end
	}
	return unreadableEnd(j)
}

func unreadableEnd(j *job) *agentv1.CommandError {
	return unknownEnd(j, fault.New(fault.OutcomeUnknown,
		"the command has finished, but the journal's record of it cannot be read; look at the host"))
}

// replay queues a finished job's recorded final event again, with the sequence number seq.
func (r *Runner) replay(j *job, recorded *journal.Entry, seq uint64) {
	traceID := j.entry.TraceID
	j.entry = *recorded
	j.seq = seq
	if traceID != "" {
		j.entry.TraceID = traceID
	}
	end := recordedEnd(j)
	end.GetOutcome().Replayed = true
	end.GetOutcome().Spans = nil
	r.jobs[j.id] = j
	r.end(j, r.hold(encodeEvent(end, seq)))
}
