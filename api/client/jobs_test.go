package client_test

import (
	"math"
	"testing"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// Version 0.1.0 counted every number from JOB_STATE_SUCCEEDED (5) upwards as settled.
func TestSettledGivesTheReleasedAnswerForEveryNumber(t *testing.T) {
	states := []apiv1.JobState{math.MinInt32, math.MaxInt32}
	for state := apiv1.JobState(-3); state < 100; state++ {
		states = append(states, state)
	}
	for _, state := range states {
		if got, want := client.Settled(&apiv1.Job{State: state}), state >= 5; got != want {
			t.Errorf("state %s: got %t, want %t", state, got, want)
		}
	}
	if client.Settled(nil) {
		t.Error("a nil job is settled")
	}
}

func TestAContradictedJobHasNoOutcomeUntilItIsReviewed(t *testing.T) {
	job := &apiv1.Job{
		State: apiv1.JobState_JOB_STATE_SUCCEEDED, ResolvedBy: "key:ops/1",
		Contradicted: true, ReportedState: apiv1.JobState_JOB_STATE_FAILED,
	}
	expect.Fault(t, client.Outcome(job), fault.OutcomeUnknown, "key:ops/1 resolved it")
	job.ReviewedBy = "key:ops/1"
	if err := client.Outcome(job); err != nil {
		t.Errorf("after the review: %v", err)
	}
}
