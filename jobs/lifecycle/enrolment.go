package lifecycle

import (
	"bytes"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs"
)

// recheckToken is how often a job that waits for its server checks the server's tokens without being woken.
const recheckToken = time.Minute

const enrolledSinceBackup = "the job comes from a backup, and its server may have enrolled after that backup"

// Enrolled says that a server has its first agent. It gives that agent a job that was enqueued before.
type Enrolled struct {
	AgentID string
	// LabelsHash is of the labels with which the agent enrolled.
	LabelsHash []byte
}

func (e Enrolled) apply(s *step) {
	awaited := s.record.GetAwaitedEnrolment()
	if awaited == nil {
		return
	}
	s.record.AwaitedEnrolment = nil
	s.record.AgentId = e.AgentID
	s.Changed = true
	switch {
	case s.mayHaveStarted():
		// This agent's journal cannot say what an earlier agent under the same server ID has run.
		s.giveUp(enrolledSinceBackup)
	case !bytes.Equal(awaited.GetLabelsHash(), e.LabelsHash):
		// The job's caller was allowed a server with the first labels, and maybe not one with these.
		s.hold("the server enrolled with other labels than its token had when the job was enqueued")
	}
}

// StillExpected says that a token can still enrol the server for which a job waits.
type StillExpected struct {
	// Until is when the token expires.
	Until time.Time
}

func (e StillExpected) apply(s *step) {
	awaited := s.record.GetAwaitedEnrolment()
	if awaited == nil || awaited.GetCheckAt() != nil && !s.passed(awaited.GetCheckAt()) {
		return
	}
	next := s.now.Add(recheckToken)
	if e.Until.After(s.now) {
		next = earlier(next, e.Until)
	}
	awaited.CheckAt = timestamppb.New(next)
	s.Changed = true
}

// NeverEnrolled says that no token can enrol the server for which a job waits.
type NeverEnrolled struct{ Reason *fault.Error }

func (e NeverEnrolled) apply(s *step) {
	const remedy = "make a new token for its server ID, and enqueue the job again under a new key"
	switch {
	case s.record.GetAwaitedEnrolment() == nil || !jobs.Open(s.job.GetState()):
	case s.mayHaveStarted():
		s.giveUp(enrolledSinceBackup)
	case e.Reason.Code == fault.Expired:
		s.end(Expired, audit.JobExpired, fault.New(fault.Expired, "%s; %s", e.Reason.Message, remedy))
	default:
		s.end(Cancelled, audit.JobCancelled, fault.New(fault.Cancelled, "%s; %s", e.Reason.Message, remedy))
	}
}
