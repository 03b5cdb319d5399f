package audit

import (
	"hash/crc32"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestACursorSaysNothingOfAnEventsDetails(t *testing.T) {
	cursorAfter := func(actor, message string) string {
		r := newRig(t)
		r.append(part, &apiv1.Event{
			Type: CommandProgress, TenantId: tenant, Actor: actor, Time: timestamppb.New(time.Unix(1, 0)),
			Details: map[string]string{"message": message},
		})
		return expect.Must(NewReader(r).Now(t.Context()))
	}
	if cursorAfter("a", "pin 1234") != cursorAfter("a", "pin 4321") {
		t.Error("a guess of the details can be tested against the cursor")
	}
	if cursorAfter("a", "pin 1234") == cursorAfter("b", "pin 1234") {
		t.Error("the cursor does not tell two events apart")
	}
}

func TestACursorThatTheFirstReleaseGaveStillResumes(t *testing.T) {
	r := newRig(t)
	r.append(part, &apiv1.Event{Type: CommandProgress, TenantId: tenant, Details: map[string]string{"step": "one"}})
	r.append(part, &apiv1.Event{Type: CommandResult, TenantId: tenant})
	stored, _, err := r.Events(t.Context(), part, 0, 1)
	expect.OK(err)
	var at position
	at[part] = offset{seq: 1, checksum: crc32.ChecksumIEEE(stored[0].Data) | 1}
	events, _, _, err := NewReader(r).List(t.Context(), Filter{TenantID: tenant}, at.cursor(), 10)
	if err != nil || len(events) != 1 || events[0].GetType() != CommandResult {
		t.Errorf("got %v, %v", events, err)
	}
}
