package batch

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// draft is a batch on its way into the store.
type draft struct {
	ref
	by access.Principal
	// req is in one spelling, and has no orders.
	req                      *apiv1.CreateBatchRequest
	orders                   []*apiv1.BatchOrder
	scope                    selector.Selector
	canary, parallel, budget waves.Amount
	retryOf                  string
	digest                   []byte
}

// newDraft checks a request as far as can be done without its targets.
func (s *Service) newDraft(p access.Principal, req *apiv1.CreateBatchRequest) (*draft, error) {
	wanted, err := selector.Parse(req.GetSelector())
	switch {
	case err != nil:
		return nil, err
	case wanted.Empty() && !req.GetAll():
		return nil, fault.Field("selector", "is empty; give one, or set all to run on every agent")
	case !wanted.Empty() && req.GetAll():
		return nil, fault.Field("all", "give a selector or all, not both")
	}
	key := cmp.Or(req.GetIdempotencyKey(), uuid.NewString())
	d := &draft{ref: refFor(p.TenantID, key), by: p, orders: req.GetOrders(), scope: wanted.And(p.Selector)}
	if d.canary, err = waves.ParseAmount(req.GetCanary()); err != nil {
		return nil, fault.Field("canary", "%w", err)
	}
	if d.budget, err = waves.ParseAmount(req.GetMaxFailures()); err != nil {
		return nil, fault.Field("max_failures", "%w", err)
	}
	if d.parallel, err = waves.ParseAmount(req.GetMaxParallel()); err != nil {
		return nil, fault.Field("max_parallel", "%w", err)
	}
	if d.parallel.None() {
		return nil, fault.Field("max_parallel", "is zero, so nothing would run; leave it out to run on all targets at once")
	}
	if _, taken := req.GetMetadata()[MetadataKey]; taken || len(req.GetMetadata()) >= wirelimit.MetadataPairs {
		return nil, fault.Field("metadata", "may have %d pairs, and no key %q, which each job gets with the batch's ID", wirelimit.MetadataPairs-1, MetadataKey)
	}

	job := jobRequest(req)
	job.IdempotencyKey, job.Metadata = key, map[string]string{MetadataKey: d.id}
	job.ExpiresSec = cmp.Or(job.GetExpiresSec(), int32(max(min(DefaultExpiry, s.Jobs.JobRetention)/time.Second, 1)))
	maps.Copy(job.Metadata, req.GetMetadata())
	if job, err = s.Jobs.Normalize(job); err != nil {
		return nil, err
	}
	d.req = &apiv1.CreateBatchRequest{
		Selector: wanted.String(), All: req.GetAll(), Type: job.GetType(), ArgsJson: job.GetArgsJson(), IdempotencyKey: key,
		TimeoutSec: job.GetTimeoutSec(), ExpiresSec: job.GetExpiresSec(), RequiredCapabilities: job.GetRequiredCapabilities(),
		Lane: job.GetLane(), Metadata: job.GetMetadata(), Canary: d.canary.String(), MaxParallel: d.parallel.String(),
		MaxFailures: d.budget.String(), IgnoreUnreachable: req.GetIgnoreUnreachable(), SoakSec: req.GetSoakSec(),
	}
	// As for a job, metadata and expiry may differ in a repeat. So may orders,
	// which are signed afresh.
	d.digest = s.Keys.MAC("batch-request", fmt.Appendf(nil, "%q %q %q %d %q %q %q %q %q %t %d %t",
		d.scope, job.GetType(), job.GetArgsJson(), job.GetTimeoutSec(), job.GetRequiredCapabilities(), job.GetLane(),
		d.canary, d.parallel, d.budget, req.GetIgnoreUnreachable(), req.GetSoakSec(), len(d.orders) > 0))
	return d, p.MayOrderWith(job.GetType(), job.GetArgsJson())
}

func (d *draft) plan(total int) waves.Plan { return waves.New(total, d.canary, d.parallel, d.budget) }

func (d *draft) shownPlan(total int) *apiv1.BatchPlan {
	p := d.plan(total)
	return &apiv1.BatchPlan{
		Canary: uint32(p.Canary), MaxParallel: uint32(p.Parallel), MaxFailures: uint32(p.Budget), Waves: uint32(p.Waves()),
		IgnoreUnreachable: d.req.GetIgnoreUnreachable(), SoakSec: d.req.GetSoakSec(), ExpiresSec: d.req.GetExpiresSec(),
	}
}

// vet checks the command against every target, and returns its args without
// anything that any of them holds secret.
func (d *draft) vet(agents []*recordv1.Agent) (public []byte, err error) {
	public, checked := []byte(d.req.GetArgsJson()), map[string]bool{}
	for _, agent := range agents {
		if spec, ok := fleet.Spec(agent, d.req.GetType()); ok && !fleet.IsExternal(agent.GetAgent()) && checked[spec.Proto().GetSchemaJson()] {
			continue
		}
		spec, err := engine.ValidateForAgent(agent, jobRequest(d.req))
		if err != nil {
			return nil, err
		}
		checked[spec.Proto().GetSchemaJson()] = true
		if public, _, err = spec.Redact(public); err != nil {
			return nil, err
		}
	}
	return public, nil
}

// signedOrder is a backend's order, and what it says.
type signedOrder struct {
	*apiv1.BatchOrder
	says *agentv1.Order
}

// readOrders returns the draft's orders by server ID.
func (d *draft) readOrders() (map[string]signedOrder, error) {
	if len(d.orders) > BatchTargets {
		return nil, fault.Field("orders", "are %d, and a batch has at most %d targets", len(d.orders), BatchTargets)
	}
	orders := map[string]signedOrder{}
	for i, o := range d.orders {
		signatures := o.GetOrder().GetSignatures()
		if len(signatures) != 1 {
			return nil, fault.Field("orders", "order %d must have one signature", i)
		}
		says, err := signing.OpenOrder(o.GetOrder(), signatures[0].GetPublicKey())
		if err != nil {
			return nil, fault.Field("orders", "the signature of order %d does not match its key", i)
		}
		if _, twice := orders[says.GetServerId()]; twice {
			return nil, fault.Field("orders", "two are for the server %.64q; give one for each target", says.GetServerId())
		}
		orders[says.GetServerId()] = signedOrder{o, says}
	}
	return orders, nil
}

// checkOrder refuses now what jobs would refuse when the target's wave has come.
func (d *draft) checkOrder(o signedOrder, agent *recordv1.Agent, now time.Time) error {
	name, says := agent.GetAgent().GetName(), o.says
	if says == nil {
		return fault.Field("orders", "there is none for %s; preview the batch again, and sign one for each target", name)
	}
	spec, _ := fleet.Spec(agent, d.req.GetType())
	public, _, err := spec.Redact([]byte(d.req.GetArgsJson()))
	if err != nil {
		return err
	}
	var secretsHash []byte
	if string(public) != d.req.GetArgsJson() {
		if secretsHash = signing.SecretsHash(&agentv1.Secrets{Salt: o.GetOrderSalt(), ArgsJson: d.req.GetArgsJson()}); secretsHash == nil {
			return fault.Field("orders", "the args hold secrets, so the order for %s needs a salt of %d bytes", name, signing.SaltBytes)
		}
	}
	key := says.GetIdempotencyKey()
	switch {
	case key == "" || len(key) > engine.IdempotencyKeyBytes:
		return fault.Field("orders", "the one for %s needs an idempotency key of 1 to %d bytes", name, engine.IdempotencyKeyBytes)
	case says.GetTenantId() != d.tenant, says.GetJobId() != jobs.ID(d.tenant, says.GetServerId(), key),
		says.GetType() != d.req.GetType(), says.GetArgsJson() != string(public), !bytes.Equal(says.GetSecretsHash(), secretsHash),
		says.GetTimeoutSec() != d.req.GetTimeoutSec(), says.GetLane() != d.req.GetLane(), says.GetAfter() != "",
		!slices.Equal(slices.Compact(slices.Sorted(slices.Values(says.GetRequiredCapabilities()))), d.req.GetRequiredCapabilities()):
		return fault.Field("orders", "the one for %s does not say the same as the request; sign the type, args and options that are sent", name)
	case !says.GetExpiresAt().AsTime().After(now):
		return fault.Field("orders", "the one for %s has expired; check the backend's clock", name)
	}
	return nil
}
