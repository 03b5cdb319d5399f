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

func TestWhatWaitsForSomebodyIsShownBeforeWhatHasEnded(t *testing.T) {
	var batches []*apiv1.Batch
	for range stuckShown {
		batches = append(batches, &apiv1.Batch{FinishedAt: timestamppb.Now()})
	}
	if shown, more := firstFew(append(batches, &apiv1.Batch{Id: "paused"})); shown[0].GetId() != "paused" || more != 1 {
		t.Errorf("it shows %v, and %d more", shown, more)
	}
}
