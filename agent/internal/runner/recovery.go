package runner

import (
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/agent/internal/output"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

const strayPoll = 200 * time.Millisecond

// recoverJobs picks up undelivered results and surviving processes. A job that was
// cut short waits for the gateway's next attempt, which alone has its args and
// knows how to number its events.
func (r *Runner) recoverJobs() error {
	entries, err := r.Book.Unsettled()
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, e := range entries {
		if e.End != nil && !e.Delivered {
			j := &job{id: id, phase: ended, entry: *e}
			for _, stored := range e.Unacked {
				if body, err := restore(stored); err == nil {
					j.seq = stored.Seq - 1
					r.offer(j, j.number(body))
				}
			}
			j.seq = e.End.Seq - 1
			r.offer(j, j.number(r.recordedEnd(j)))
			r.jobs[id] = j
		}
		if len(e.Groups) > 0 {
			l := r.laneNamed(e.Lane)
			l.strays++
			r.unwanted[id] = false
			r.watchers.Go(func() { r.outwait(id, e, l) })
		}
	}
	return nil
}

// outwait holds a lane until the processes of an earlier run are gone, and ends
// them once their job is cancelled or past its timeout.
func (r *Runner) outwait(id string, e *journal.Entry, l *lane) {
	tick := time.NewTicker(strayPoll)
	defer tick.Stop()
	for _, group := range e.Groups {
		var killAt time.Time
		for first := true; groupAlive(group); first = false {
			if first {
				r.Log.Warn("a command of the agent's last run is still going; its lane waits", "job_id", id, "trace_id", e.TraceID, "process_group", group.ID, "until", e.Deadline)
			}
			r.mu.Lock()
			over := r.unwanted[id] || r.Now().After(e.Deadline)
			r.mu.Unlock()
			switch {
			case !over:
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
	if latest, _ := r.Book.Get(id); latest != nil {
		cleared := *latest
		cleared.Groups = nil
		r.Book.Note(id, &cleared)
	}
	delete(r.unwanted, id)
	l.strays--
	r.advance(l)
}

// interrupted answers an attempt at a job that a crash cut short.
func (r *Runner) interrupted(j *job, t *task, recorded *journal.Entry, unfit error) {
	j.entry, j.task, j.resumed = *recorded, t, true
	switch {
	case unfit != nil:
		r.accept(j, true)
		r.endUnknown(j, "it cannot resume: "+unfit.Error())
	case !t.command.Spec.Convergent || t.command.Spec.ReadOnly:
		r.accept(j, true)
		r.endUnknown(j, "it is not safe to run twice")
	case r.stopping:
		r.accept(j, true)
	default:
		r.enqueue(j)
	}
}

// endUnknown ends a job that started in an earlier run and will not resume. If the
// note is lost, the next run comes to the same end.
func (r *Runner) endUnknown(j *job, why string) {
	cause := fault.New(fault.OutcomeUnknown,
		"the agent stopped while the command was running, and %s; look at the host, then settle the job with `yakgate job resolve`", why)
	r.Log.Warn("a job's outcome is unknown", "job_id", j.id, "trace_id", j.entry.TraceID, "error", cause.Message)
	end := j.number(unknownEnd(j, cause))
	j.entry.End = new(end.stored())
	r.Book.Note(j.id, new(j.entry))
	r.jobs[j.id] = j
	r.end(j, end)
}

func unknownEnd(j *job, cause *fault.Error) *agentv1.CommandError {
	return &agentv1.CommandError{
		Error:   wireError(cause, output.Mask{}),
		Outcome: &agentv1.Outcome{ExitCode: -1, OrderSha256: j.entry.OrderSHA256, StartedAt: timestamppb.New(j.entry.StartedAt)},
	}
}

// ending is a result or an error.
type ending interface {
	frames.Message
	GetOutcome() *agentv1.Outcome
}

func (r *Runner) recordedEnd(j *job) ending {
	body, err := restore(*j.entry.End)
	if end, ok := body.(ending); ok && err == nil && end.GetOutcome() != nil {
		return end
	}
	return unknownEnd(j, fault.New(fault.OutcomeUnknown, "the command has finished, but the journal's record of it cannot be read; look at the host"))
}

// replay offers a finished job's recorded end again, under a number.
func (r *Runner) replay(j *job, recorded *journal.Entry, seq uint64) {
	traceID := j.entry.TraceID
	j.entry, j.seq = *recorded, seq-1
	if traceID != "" {
		j.entry.TraceID = traceID
	}
	end := r.recordedEnd(j)
	end.GetOutcome().Replayed, end.GetOutcome().Spans = true, nil
	r.jobs[j.id] = j
	r.end(j, j.number(end))
}

// answer is a JournalAnswer that waits until the ends of some jobs have been sent.
type answer struct {
	body  *agentv1.JournalAnswer
	after []*job
}

func (a *answer) due() bool {
	for len(a.after) > 0 && a.after[0].sent == len(a.after[0].events) {
		a.after = a.after[1:]
	}
	return len(a.after) == 0
}

// Inquire tells the gateway what the journal knows of some jobs. It starts nothing.
func (r *Runner) Inquire(agent signing.Identity, m *agentv1.JournalInquiry) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	a := &answer{body: &agentv1.JournalAnswer{Started: make(map[string]bool, len(m.GetKeys()))}}
	for asked, key := range m.GetKeys() {
		id := jobs.ID(agent.TenantID, agent.ServerID, key)
		recorded, err := r.Book.Get(id)
		if err != nil {
			return err
		}
		j := r.jobs[id]
		if j == nil && recorded != nil && recorded.End != nil {
			j = &job{id: id}
			r.replay(j, recorded, recorded.End.Seq)
		}
		if j != nil && j.phase == ended {
			a.after = append(a.after, j)
		}
		a.body.Started[asked] = recorded != nil || j != nil && j.phase >= running
	}
	// Read last, in case a lookup has found the journal damaged.
	since, err := r.Book.CompleteSince()
	if err != nil {
		return err
	}
	a.body.CompleteSince = timestamppb.New(since)
	r.out.answers = append(r.out.answers, a)
	r.wake.Notify()
	return nil
}
