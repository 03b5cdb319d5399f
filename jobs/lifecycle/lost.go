package lifecycle

import (
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// RecordLost begins a job in place of one whose record was damaged. The job keeps its ID, so a repeat
// of its request cannot start it again.
type RecordLost struct{ CreatedAt time.Time }

func (e RecordLost) apply(s *step) {
	s.job.CreatedAt = timestamppb.New(e.CreatedAt)
	s.giveUp("the job's record was damaged in the store, and only the audit log has its history")
}

// WasLost reports whether a job began with RecordLost. Such a job has no type, order or owner.
func WasLost(job *apiv1.Job) bool { return job != nil && job.GetType() == "" }
