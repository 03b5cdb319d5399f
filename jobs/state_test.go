package jobs_test

import (
	"testing"

	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func TestEveryStateHasItsPredicates(t *testing.T) {
	type answers struct{ open, active, ended, final bool }
	active, final := answers{open: true, active: true}, answers{ended: true, final: true}
	want := map[string]answers{
		"UNSPECIFIED": {}, "QUEUED": {open: true}, "DISPATCHED": active, "ACCEPTED": active, "RUNNING": active,
		"SUCCEEDED": final, "FAILED": final, "REJECTED": final, "CANCELLED": final, "EXPIRED": final, "UNKNOWN": {ended: true},
	}
	if len(want) != len(apiv1.JobState_name) {
		t.Fatal("a job state was added, and released clients would take it for finished; add a field instead")
	}
	for name, want := range want {
		s := apiv1.JobState(apiv1.JobState_value["JOB_STATE_"+name])
		if got := (answers{jobs.Open(s), jobs.Active(s), jobs.Ended(s), jobs.Final(s)}); got != want {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}
