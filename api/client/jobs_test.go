package client_test

import (
	"math"
	"testing"

	"github.com/yakgate/yakgate/api/client"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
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
