package liveness

import (
	"testing"
	"time"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const interval = 10 * time.Second

func TestThreeMissedHeartbeatsDegradeAndSixMakeOffline(t *testing.T) {
	for silence, want := range map[time.Duration]apiv1.AgentState{
		0:                apiv1.AgentState_AGENT_STATE_ONLINE,
		30 * time.Second: apiv1.AgentState_AGENT_STATE_ONLINE,
		31 * time.Second: apiv1.AgentState_AGENT_STATE_DEGRADED,
		60 * time.Second: apiv1.AgentState_AGENT_STATE_DEGRADED,
		61 * time.Second: apiv1.AgentState_AGENT_STATE_OFFLINE,
	} {
		if got := State(silence, interval); got != want {
			t.Errorf("after %s an agent is %s, and should be %s", silence, got, want)
		}
		if least := LeastSilence(want, interval); least > silence || State(least, interval) != want {
			t.Errorf("a takeover would start a %s agent at %s", want, least)
		}
	}
}

func TestOnlyTimeSpentListeningCountsAsSilence(t *testing.T) {
	clock, now := Clock{Tick: time.Second}, time.Unix(0, 0)
	clock.Advance(now, true)
	heard := clock.Mark()
	for _, step := range []struct {
		what      string
		gap       time.Duration
		listening bool
		want      time.Duration
	}{
		{"the tick in which it was heard", time.Second, true, 0},
		{"an ordinary tick", time.Second, true, time.Second},
		{"an hour's stall", time.Hour, true, 3 * time.Second},
		{"a tick without the store", time.Second, false, 3 * time.Second},
		{"a clock set back", -time.Minute, true, 3 * time.Second},
	} {
		now = now.Add(step.gap)
		if clock.Advance(now, step.listening); clock.Since(heard) != step.want {
			t.Fatalf("after %s the silence is %s, and should be %s", step.what, clock.Since(heard), step.want)
		}
	}
}
