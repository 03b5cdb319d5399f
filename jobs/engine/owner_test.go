package engine

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

var (
	someBatch    = &apiv1.JobOwner{Kind: apiv1.JobOwnerKind_JOB_OWNER_KIND_BATCH, Id: "11111111-1111-8111-8111-111111111111"}
	anotherBatch = &apiv1.JobOwner{Kind: apiv1.JobOwnerKind_JOB_OWNER_KIND_BATCH, Id: "22222222-2222-8222-8222-222222222222"}
	someRollout  = &apiv1.JobOwner{Kind: apiv1.JobOwnerKind_JOB_OWNER_KIND_ROLLOUT, Id: "nginx.conf"}
	someRenewal  = &apiv1.JobOwner{Kind: apiv1.JobOwnerKind_JOB_OWNER_KIND_RENEWAL, Id: "example.com"}
)

func (h *host) enqueueOwned(owner *apiv1.JobOwner) string {
	return must(h.EnqueueOwned(h.t.Context(), operator, owner, h.shell())).GetId()
}

// wantOutbox checks that the batches' outbox has one entry for each of the jobs, and no other.
func (h *host) wantOutbox(ids ...string) []OutboxEntry {
	h.t.Helper()
	entries, more, err := h.Outbox(someBatch.GetKind()).Read(h.t.Context(), h.partition())
	if err != nil || more || len(entries) != len(ids) {
		h.t.Fatalf("the outbox has %v (more: %t, error: %v), want %v", entries, more, err, ids)
	}
	for _, e := range entries {
		if !slices.Contains(ids, e.JobID) || e.OwnerID != someBatch.GetId() || e.Server != h.server() {
			h.t.Fatalf("the outbox has %v, want %v", e, ids)
		}
	}
	return entries
}

func TestTheOutboxHoldsAnEndedJobUntilItIsAcknowledged(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		box, hints := h.Outbox(someBatch.GetKind()), 0
		defer h.Store.Subscribe(h.partition(), box.Topic(), func(store.Wake) { hints++ })()
		h.succeed(h.enqueue(h.shell()))
		h.succeed(h.enqueueOwned(someRollout))
		id := h.enqueueOwned(someBatch)
		h.start(id, 1)
		h.wantOutbox()

		h.succeed(id)
		h.wantOutbox(id)
		must(0, box.Ack(t.Context(), h.partition(), h.wantOutbox(id)...))
		h.succeed(id)
		h.pass(DefaultOutputRetention + time.Second)
		if h.wantOutbox(); hints != 1 {
			t.Errorf("the owner was woken %d times", hints)
		}
	})
}

func TestAnAcknowledgementLeavesANewerEntry(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		lost, second, third := h.enqueueOwned(someBatch), h.enqueueOwned(someBatch), h.enqueueOwned(someBatch)
		h.lose(lost)
		h.cancel(second)
		h.cancel(third)
		read := h.wantOutbox(lost, second, third)
		h.succeed(lost)
		box := h.Outbox(someBatch.GetKind())
		must(0, box.Ack(t.Context(), h.partition(), read...))
		must(0, box.Ack(t.Context(), h.partition(), h.wantOutbox(lost, second, third)...))
		h.wantOutbox()
	})
}

func TestAnOwnerWithdrawsOnlyItsOwnJobsAndTheCauseIsStored(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		const cause = recordv1.CancelCause_CANCEL_CAUSE_START_TIMEOUT
		withdraw := func(tenantID, id string) (*recordv1.Job, error) {
			p := access.ServicePrincipal(tenantID, "batch")
			return h.Withdraw(t.Context(), p, Withdrawal{Owner: someBatch, JobID: id, Cause: cause, Reason: "too late"})
		}
		ours, theirs, cancelled := h.enqueueOwned(someBatch), h.enqueueOwned(anotherBatch), h.enqueueOwned(someBatch)
		expect.Fault(t, expect.Err(withdraw(operator.TenantID, theirs)), fault.Forbidden, "another owner")
		expect.Fault(t, expect.Err(withdraw(uuid.NewString(), ours)), fault.NotFound, "no job")

		must(withdraw(operator.TenantID, ours))
		h.wantState(lifecycle.Cancelled, ours)
		record := must(h.Record(t.Context(), operator, ours))
		if record.GetCancelCause() != cause || !strings.HasSuffix(record.GetJob().GetError().GetMessage(), "service:batch: too late") {
			t.Errorf("the job has the cause %s and the error %v", record.GetCancelCause(), record.GetJob().GetError())
		}
		h.cancel(cancelled)
		if got := must(withdraw(operator.TenantID, cancelled)).GetCancelCause(); got != 0 {
			t.Errorf("an operator's cancel got the cause %s", got)
		}
	})
}

func TestOnlyKeysThatCouldCollideWithAnOwnersAreReserved(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		req := h.shell()
		for key, owner := range map[string]*apiv1.JobOwner{
			"batch/" + someBatch.GetId(): someBatch,
			NewRolloutKey():              someRollout,
			"auto_renew/SSL_ISSUE/" + strings.Repeat("0f", 16) + "/12": someRenewal,
		} {
			req.IdempotencyKey = key
			expect.Fault(t, expect.Err(h.Enqueue(t.Context(), operator, req)), fault.InvalidArgs, "reserved")
			expect.Fault(t, expect.Err(h.EnqueueOwned(t.Context(), operator, anotherBatch, req)), fault.InvalidArgs, "reserved")
			must(h.EnqueueOwned(t.Context(), operator, owner, req))
		}
		for _, key := range []string{"batch/7", "batch/" + uuid.NewString(), "rollout-" + uuid.NewString(), "auto_renew/site"} {
			req.IdempotencyKey = key
			h.enqueue(req)
		}
	})
}
