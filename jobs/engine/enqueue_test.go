package engine

import (
	"errors"
	"testing"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAnIdempotencyKeyHasOneJob(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		req := h.shell()
		req.IdempotencyKey = "once"
		id := h.enqueue(req)
		h.succeed(id)
		events := h.events()

		req.ArgsJson = `{ "command" : "true" }`
		req.Metadata = map[string]string{"try": "2"}
		if again := must(h.Enqueue(t.Context(), operator, req)); again.GetId() != id || again.GetState() != lifecycle.Succeeded {
			t.Errorf("the repeat gave %v", again)
		}
		expect.Fault(t, h.EnqueueNew(t.Context(), operator, req, nil), fault.Conflict, id)
		req.ArgsJson = `{"command": "false"}`
		expect.Fault(t, expect.Err(h.Enqueue(t.Context(), operator, req)), fault.Conflict, id)
		if h.wantSent(id); h.events() != events {
			t.Errorf("the repeats wrote %d events", h.events()-events)
		}
	})
}

func TestAServerTakesOnlySoManyWaitingJobs(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h, p := enrol(t, s, "web"), operator
		p.MaxWaiting = 1
		req := h.shell()
		req.IdempotencyKey = "first"
		must(s.Enqueue(t.Context(), p, req))
		must(s.Enqueue(t.Context(), p, req))
		expect.Fault(t, expect.Err(s.Enqueue(t.Context(), p, h.shell())), fault.LimitExceeded, "1 jobs waiting")
	})
}

func TestEachJobIsChargedToTheTenantsRateOnce(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		ctx, ownerKey := t.Context(), must(s.Access.Bootstrap(t.Context()))
		owner := must(s.Access.Authenticate(ctx, ownerKey, ""))
		must(s.Access.CreateTenant(ctx, owner, &apiv1.CreateTenantRequest{Name: "acme", EnqueueRate: 3}))
		p, h := must(s.Access.Authenticate(ctx, ownerKey, "acme")), enrol(t, s, "web")
		h.identity.TenantID = p.TenantID
		must(0, s.Fleet.Register(ctx, fleet.Registration{Identity: h.identity, Name: "web"}))

		must(s.Enqueue(ctx, must(s.Access.Charge(p)), h.shell()))
		must(s.EnqueueOwned(ctx, p, someBatch, h.shell()))
		must(0, s.EnqueueNew(ctx, p, h.shell(), nil))
		for name, err := range map[string]error{
			"Enqueue":      expect.Err(s.Enqueue(ctx, p, h.shell())),
			"EnqueueOwned": expect.Err(s.EnqueueOwned(ctx, p, someBatch, h.shell())),
			"EnqueueNew":   s.EnqueueNew(ctx, p, h.shell(), nil),
			"RunAndWait":   expect.Err(s.RunAndWait(ctx, p, h.shell(), nil)),
		} {
			if !errors.Is(err, access.ErrEnqueueRate) || !fault.Is(err, fault.LimitExceeded) {
				t.Errorf("past the rate, %s gave %v", name, err)
			}
		}
	})
}

func TestAServiceRunsOnlyTheCommandsThatItNames(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		ping, prober := h.request("PING", ""), access.ServicePrincipal(operator.TenantID, "prober", "PING")
		if job := must(h.Enqueue(t.Context(), prober, ping)); job.GetOrderedBy() != "service:prober" {
			t.Errorf("the job was ordered by %q", job.GetOrderedBy())
		}
		expect.Fault(t, expect.Err(h.Enqueue(t.Context(), prober, h.shell())), fault.Forbidden, "prober")
		idle := access.ServicePrincipal(operator.TenantID, "idle")
		expect.Fault(t, expect.Err(h.Enqueue(t.Context(), idle, ping)), fault.Forbidden, "idle")
	})
}
