package runner

import (
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/agent/internal/output"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

const orphanPollInterval = 200 * time.Millisecond

// recoverJobs queues the journal's undelivered results, and watches the processes that survived the last run. An
// interrupted job waits for the gateway's next attempt, because only that has the job's args and its last event
// number.
func (r *Runner) recoverJobs() error {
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
		if len(e.Groups) > 0 {
			l := r.laneNamed(e.Lane)
			l.orphans++
			r.orphanCancelled[id] = false
			r.watchers.Go(func() { r.awaitOrphans(id, e, l) })
		}
	}
	return nil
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

// awaitOrphans blocks a lane until the processes that a job started in an earlier run are gone. It stops them once
// the job is cancelled or past its timeout.
func (r *Runner) awaitOrphans(id string, e *journal.Entry, l *lane) {
	tick := time.NewTicker(orphanPollInterval)
	defer tick.Stop()
	for _, group := range e.Groups {
		var killAt time.Time
		for first := true; groupAlive(group); first = false {
			if first {
				r.Log.Warn("a command of the agent's last run is still going; its lane waits",
					"job_id", id, "trace_id", e.TraceID, "process_group", group.ID, "until", e.Deadline)
			}
			r.mu.Lock()
			mustStop := r.orphanCancelled[id] || r.Now().After(e.Deadline)
			r.mu.Unlock()
			switch {
			case !mustStop:
			case killAt.IsZero():
				killAt = time.Now().Add(process.KillGrace)
				stopGroup(group)
			case time.Now().After(killAt):
				killGroup(group)
			}
			select {
			case <-tick.C:
			case <-r.closing:
				return
			}
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if j := r.jobs[id]; j != nil {
		j.entry.Groups = nil
	}
	if latest, _ := r.Journal.Get(id); latest != nil {
		cleared := *latest
		cleared.Groups = nil
		r.Journal.PutAsync(id, &cleared)
	}
	delete(r.orphanCancelled, id)
	l.orphans--
	r.advance(l)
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
		Error: wireError(cause, output.Mask{}),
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
