package jobs_test

import (
	"fmt"

	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// A backend can store a job's ID in its own transaction, before it enqueues the job.
func ExampleID() {
	const (
		tenantID = "11111111-1111-4111-8111-111111111111"
		serverID = "22222222-2222-4222-8222-222222222222"
	)
	fmt.Println(jobs.ID(tenantID, serverID, "invoice-42"))
	// Output: 7141d1fc-cd4c-892e-981a-e189c9e33d9a
}

func ExampleFinal() {
	for _, state := range []apiv1.JobState{
		apiv1.JobState_JOB_STATE_RUNNING, apiv1.JobState_JOB_STATE_UNKNOWN, apiv1.JobState_JOB_STATE_FAILED,
	} {
		fmt.Printf("%s: ended %t, final %t\n", state, jobs.Ended(state), jobs.Final(state))
	}
	// Output:
	// JOB_STATE_RUNNING: ended false, final false
	// JOB_STATE_UNKNOWN: ended true, final false
	// JOB_STATE_FAILED: ended true, final true
}
