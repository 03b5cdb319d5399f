// Package lifecycle is the state machine of one job: state + event → state + effects. It does no
// I/O, and takes the time as an argument.
//
// Whatever the order of events, and however often each is repeated:
//   - a changing job has at most one granted start that was not handed back,
//     apart from resumes;
//   - a job is rejected, expired, or cancelled before its start only while no
//     start is granted, or after the agent has handed that start back;
//   - a final state changes only by the agent's own result, or by the review of a
//     verdict that the agent has contradicted.
//
// This package is not a public API, and carries no promise.
package lifecycle

import (
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The states of a job.
const (
	Queued     = apiv1.JobState_JOB_STATE_QUEUED
	Dispatched = apiv1.JobState_JOB_STATE_DISPATCHED
	Accepted   = apiv1.JobState_JOB_STATE_ACCEPTED
	Running    = apiv1.JobState_JOB_STATE_RUNNING
	Succeeded  = apiv1.JobState_JOB_STATE_SUCCEEDED
	Failed     = apiv1.JobState_JOB_STATE_FAILED
	Rejected   = apiv1.JobState_JOB_STATE_REJECTED
	Cancelled  = apiv1.JobState_JOB_STATE_CANCELLED
	Expired    = apiv1.JobState_JOB_STATE_EXPIRED
	Unknown    = apiv1.JobState_JOB_STATE_UNKNOWN
)

// Rules holds the settings that the rules depend on.
type Rules struct {
	// Grace is how long past its timeout an attempt may go unanswered. It is also how long the
	// gateway waits for an answer after it asks again.
	Grace time.Duration
	// OutputRetention and JobRetention count from a job's end.
	OutputRetention, JobRetention time.Duration
}

// Event is something that happens to a job.
type Event interface{ apply(*step) }

// Effects is what the caller must do, in one commit with the job if it changed.
type Effects struct {
	Changed bool
	// Log is the events for the audit log.
	Log []Entry
	// Output is a chunk to store.
	Output *apiv1.OutputChunk
	// Decision answers a request to start. It may be sent only after the commit.
	Decision *Decision
	// Stop asks that the agent be told to drop a job that is no longer active.
	Stop bool
	// Err is why an operator's request was refused. Nothing changed.
	Err error
}

// Entry is an audit event, without the fields that come from the job.
type Entry struct {
	Type    string
	State   apiv1.JobState
	Details map[string]string
}

// Decision grants a start, or says why not.
type Decision struct {
	StartID []byte
	Refusal *fault.Error
}

// Apply changes a job as an event demands.
func (r Rules) Apply(job *recordv1.Job, e Event, now time.Time) Effects {
	s := step{Rules: r, record: job, job: job.GetJob(), now: now}
	e.apply(&s)
	return s.Effects
}

// recheckBlocked is how often a blocked job checks its predecessor without being woken.
const recheckBlocked = time.Minute

// Due returns when a job next needs a Timer event, or reaches the end of a retention.
func (r Rules) Due(record *recordv1.Job, now time.Time) time.Time {
	job := record.GetJob()
	due := job.GetExpiresAt().AsTime()
	switch job.GetState() {
	case Queued:
		if awaited := record.GetAwaitedEnrolment(); awaited != nil {
			if record.GetDoubt() != nil { // It does not expire, as below.
				return awaited.GetCheckAt().AsTime()
			}
			due = earlier(due, awaited.GetCheckAt().AsTime())
		}
		if record.GetDoubt() != nil {
			return record.GetDoubt().GetUntil().AsTime()
		}
		if record.GetBlocked() {
			due = earlier(due, now.Add(recheckBlocked))
		}
		if record.GetNotBefore() != nil {
			due = earlier(due, record.GetNotBefore().AsTime())
		}
		return due
	case Dispatched, Accepted:
		return earlier(due, record.GetDeadline().AsTime())
	case Running:
		return record.GetDeadline().AsTime()
	case Unknown:
		if job.GetKeptUntil() == nil {
			return now // v0.1.0 stored none, and the next Timer sets it
		}
	}
	output, whole := r.Retention(record)
	if record.GetOutputChunks() > 0 {
		return job.GetFinishedAt().AsTime().Add(output)
	}
	return job.GetFinishedAt().AsTime().Add(whole)
}

// Retention returns how long after a job's end its output is kept, and how long the whole job is.
// An unknown job must have had a Timer event, or have become unknown under these rules.
func (r Rules) Retention(record *recordv1.Job) (output, whole time.Duration) {
	if job := record.GetJob(); unsettled(job) {
		whole = job.GetKeptUntil().AsTime().Sub(job.GetFinishedAt().AsTime())
		return whole, whole
	}
	whole = r.JobRetention
	if record.GetTransient() {
		whole = min(whole, TransientRetention)
	}
	return min(r.OutputRetention, whole), whole
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// Ready reports whether a job may be dispatched once it is first in its lane.
func Ready(record *recordv1.Job) bool {
	job := record.GetJob()
	return job.GetState() == Queued && job.GetHoldReason() == "" &&
		!record.GetBlocked() && record.GetNotBefore() == nil && record.GetDoubt() == nil
}

// step is one application of an event.
type step struct {
	Rules
	Effects
	record *recordv1.Job
	job    *apiv1.Job
	now    time.Time
}

// log adds an audit event, and a timeline entry with a short detail. A full timeline keeps its
// first entries and its latest ones.
func (s *step) log(eventType, detail string, details map[string]string) {
	s.Changed = true
	s.Log = append(s.Log, Entry{eventType, s.job.GetState(), details})
	const keepFirst, detailBytes = 8, 300
	if len(s.record.GetTimeline()) >= TimelineEntries {
		s.record.Timeline = slices.Delete(s.record.GetTimeline(), keepFirst, keepFirst+1)
	}
	s.record.Timeline = append(s.record.Timeline, &apiv1.TimelineEntry{
		Time: timestamppb.New(s.now), Event: eventType, State: s.job.GetState(), Detail: clip(detail, detailBytes),
	})
}

// leave gives the job a state that is not open, which takes it out of its lane.
func (s *step) leave(state apiv1.JobState, reason *fault.Error) {
	s.job.State = state
	s.job.Error = reason.Proto()
	s.job.FinishedAt = timestamppb.New(s.now)
	s.job.KeptUntil = nil
	if state == Unknown {
		s.keepUnsettled()
	}
	s.record.SealedSecrets = nil
	s.record.Deadline = nil
	s.clearWaits()
}

// unsettled reports whether a job has ended, and still waits for somebody to say what its outcome is.
func unsettled(job *apiv1.Job) bool { return job.GetState() == Unknown || jobs.NeedsReview(job) }

// keepUnsettled starts the time in which a job can be settled.
func (s *step) keepUnsettled() { s.job.KeptUntil = timestamppb.New(s.now.Add(UnknownRetention)) }

// clearWaits removes everything that keeps a queued job from being Ready.
func (s *step) clearWaits() {
	s.job.HoldReason = ""
	s.record.NotBefore = nil
	s.record.Doubt = nil
	s.record.Blocked = false
	s.record.AwaitedEnrolment = nil
}

// end is leave with an audit event, for an end that the gateway itself decides.
func (s *step) end(state apiv1.JobState, eventType string, reason *fault.Error) {
	s.leave(state, reason)
	s.log(eventType, reason.Message, map[string]string{"code": reason.Code.String(), "reason": reason.Message})
}

// mayHaveStarted reports whether the gateway has reason to think that the command
// started, or no way to rule it out.
func (s *step) mayHaveStarted() bool {
	return s.job.GetState() == Running || s.record.GetDoubt() != nil && !s.record.GetReadOnly()
}

func (s *step) setDeadline(d time.Duration) { s.record.Deadline = timestamppb.New(s.now.Add(d)) }

func (s *step) timeout() time.Duration { return time.Duration(s.job.GetTimeoutSec()) * time.Second }

func (s *step) passed(t *timestamppb.Timestamp) bool { return t != nil && !s.now.Before(t.AsTime()) }
