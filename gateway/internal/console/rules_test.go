package console

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func TestALinkExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c Console
		for wait, want := range map[time.Duration]string{ConsoleLink - 1: "key", ConsoleLink: ""} {
			code := strings.TrimPrefix(c.NewLink("key"), Path+"enter/")
			if time.Sleep(wait); c.spendLink(code) != want {
				t.Errorf("after %s it should give %q", wait, want)
			}
		}
	})
}

func TestARolloutThatReachedOtherAgentsIsNotRolledBackByVersion(t *testing.T) {
	r := &apiv1.Rollout{State: apiv1.RolloutState_ROLLOUT_STATE_SUCCEEDED, From: &apiv1.Assignment{Version: "1", Selector: "env=staging"}}
	for to, want := range map[*apiv1.Assignment]bool{
		{Version: "2", Selector: "env=staging"}: true, {Version: "2"}: false, {Version: "2", Selector: "env=staging", Priority: 1}: false,
	} {
		if r.To = to; onlyNewVersion(r) != want {
			t.Errorf("to %v: want %v", to, want)
		}
	}
}

func TestWhatWaitsForSomebodyIsShownBeforeWhatHasEnded(t *testing.T) {
	var batches []*apiv1.Batch
	for range stuckShown {
		batches = append(batches, &apiv1.Batch{FinishedAt: timestamppb.Now()})
	}
	if shown, more := firstFew(append(batches, &apiv1.Batch{Id: "paused"})); shown[0].GetId() != "paused" || more != 1 {
		t.Errorf("it shows %v, and %d more", shown, more)
	}
}
