package lifecycle

import (
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The agent that enrols after a restore may have a journal that is older than the backup. That journal proves nothing,
// because another agent may have enrolled under the server's ID, and run the job.
func TestANewAgentsJournalCannotClearARestoredJobThatWaitedForItsServer(t *testing.T) {
	for readOnly, want := range map[bool]apiv1.JobState{false: Unknown, true: Dispatched} {
		s := begin(t, readOnly)
		s.record.AwaitedEnrolment = new(recordv1.AwaitedEnrolment)
		for _, e := range []Event{
			StillExpected{}, Restore{BackupAt: epoch, StartTimeout: time.Hour},
			Enrolled{AgentID: "new"}, Journal{CompleteSince: epoch.Add(-time.Hour)}, Dispatch{CmdID: "first"},
		} {
			s.apply(e)
		}
		why := s.record.GetJob().GetError().GetMessage()
		if s.state() != want || want == Unknown && !strings.Contains(why, "backup") {
			t.Errorf("with readOnly %v, the job is %s (%q); want %s", readOnly, s.state(), why, want)
		}
	}
}
