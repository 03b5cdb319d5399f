package lifecycle

import (
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Cancel ends a job that cannot have started. If the job may have started, it asks the agent to
// stop the command. A job that is final stays as it is.
type Cancel struct {
	By, Reason string
	// Cause is set when the job's owner cancels it.
	Cause recordv1.CancelCause
}

func (e Cancel) apply(s *step) {
	state := s.job.GetState()
	if jobs.Final(state) || s.job.GetCancelRequested() {
		return
	}
	s.job.CancelRequested = true
	s.record.CancelCause = e.Cause
	why := strings.TrimSuffix("by "+e.By+": "+e.Reason, ": ")
	if state == Unknown || s.mayHaveStarted() {
		s.Stop = state == Unknown
		s.log(audit.JobCancelRequested, why, map[string]string{"reason": e.Reason})
		return
	}
	s.Stop = jobs.Active(state)
	s.end(Cancelled, audit.JobCancelled, fault.New(fault.Cancelled, "cancelled before it started, %s", why))
}

// Release lets a held job run on the server's present agent.
type Release struct{ By, AgentID string }

func (e Release) apply(s *step) {
	if s.job.GetHoldReason() == "" {
		s.Err = fault.New(fault.WrongState,
			"the job is %s and not held, so there is nothing to release", Word(s.job.GetState()))
		return
	}
	s.job.HoldReason = ""
	s.record.AgentId = e.AgentID
	s.log(audit.JobReleased, "by "+e.By, nil)
}

// Word returns a state's name for use in a sentence, such as "queued".
func Word(s apiv1.JobState) string {
	return strings.ToLower(strings.TrimPrefix(s.String(), "JOB_STATE_"))
}

// Roughly formats a duration in one unit, such as "3 min".
func Roughly(d time.Duration) string {
	switch d = max(d, 0); {
	case d < time.Second:
		return fmt.Sprintf("%d ms", d.Milliseconds())
	case d < 2*time.Minute:
		return fmt.Sprintf("%d s", d/time.Second)
	case d < 2*time.Hour:
		return fmt.Sprintf("%d min", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%d h", d/time.Hour)
	}
	return fmt.Sprintf("%d days", d/(24*time.Hour))
}

// clip cuts text to at most n bytes, at a character boundary.
func clip(text string, n int) string {
	if len(text) <= n {
		return text
	}
	for n -= len("…"); n > 0 && !utf8.RuneStart(text[n]); {
		n--
	}
	return text[:n] + "…"
}
