package engine

import (
	"crypto/sha256"
	"errors"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

var ownOutput = access.Principal{TenantID: operator.TenantID, KeyID: "2", Name: "panel", OwnOutputOnly: true}

func TestARepeatOfAnotherKeysJobConfirmsNoGuessOfItsArgs(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		right, wrong := h.shell(), h.request("SHELL", `{"command": "false"}`)
		right.IdempotencyKey, wrong.IdempotencyKey = "theirs", "theirs"
		h.enqueue(right)
		for _, guess := range []*apiv1.EnqueueJobRequest{right, wrong} {
			expect.Fault(t, expect.Err(h.Enqueue(t.Context(), ownOutput, guess)), fault.Conflict, "did not order")
		}
		right.IdempotencyKey = "ours"
		for range 2 {
			if job := must(h.Enqueue(t.Context(), ownOutput, right)); job.GetWithheld() || job.GetArgs() == nil {
				t.Errorf("its own job is %v", job)
			}
		}
	})
}

func TestTheJobOfAKeysRolloutIsNotItsOwn(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		job := must(h.EnqueueOwned(t.Context(), ownOutput, someRollout, h.shell()))
		if !job.GetWithheld() || job.GetArgs() != nil {
			t.Errorf("got %v", job)
		}
	})
}

func TestTakingTheIdempotencyKeyOfADroppedJobRevealsNothingOfIt(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		req := h.shell()
		req.IdempotencyKey = "reused"
		id := h.enqueue(req)
		h.report(&agentv1.CommandProgress{JobId: id, Seq: 1, Step: "theirs"})
		replay := func(id string) *agentv1.CommandResult {
			order := sha256.Sum256(must(h.Record(t.Context(), operator, id)).GetOrder().GetOrder())
			outcome := &agentv1.Outcome{Summary: "the password", Replayed: true, OrderSha256: order[:]}
			return &agentv1.CommandResult{JobId: id, Seq: 1000, Outcome: outcome}
		}
		answer := func(result *agentv1.CommandResult) *apiv1.Job {
			frame := &agentv1.Frame{Type: agentv1.EventType_COMMAND_RESULT, Message: must(proto.Marshal(result))}
			must(0, h.link.Handle(t.Context(), []Report{{Message: result, Frame: frame}}))
			return must(h.Get(t.Context(), ownOutput, result.GetJobId()))
		}
		journalled := replay(id)
		h.succeed(id)
		h.pass(DefaultJobRetention + time.Second)

		must(h.Enqueue(t.Context(), ownOutput, req))
		h.report(&agentv1.CommandProgress{JobId: id, Seq: 1, Step: "ours"})
		filter := audit.Filter{TenantID: operator.TenantID, Types: []string{audit.CommandProgress}}
		events, _, _, err := audit.NewReader(h.Store).List(t.Context(), filter, "", 10)
		must(0, errors.Join(err, h.WithholdEvents(t.Context(), ownOutput, events)))
		if events[0].GetDetails()["step"] != access.Withheld || events[1].GetDetails()["step"] != "ours" {
			t.Errorf("the events are %v", events)
		}
		if job := answer(journalled); job.GetResult().GetSummary() != access.Withheld {
			t.Errorf("the earlier job's result is shown: %v", job)
		}

		if job := answer(replay(must(h.Enqueue(t.Context(), ownOutput, h.shell())).GetId())); job.GetWithheld() {
			t.Errorf("a result of its own that was sent again is withheld: %v", job)
		}
	})
}
