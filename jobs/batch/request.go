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
	"github.com/yakgate/yakgate/internal/base/signature"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/keyring"
)

// draft is a checked request for a batch that is not stored yet.
type draft struct {
	ref
	by access.Principal
	// req is normalised, and has no orders.
	req                      *apiv1.CreateBatchRequest
	orders                   []*apiv1.BatchOrder
	scope                    selector.Selector
	canary, parallel, budget waves.Amount
	digests                  digests
	// follows is the chain that a retry continues. It is set when the retry's targets are chosen.
	follows chain
	// mostCanaries, unless it is 0, limits the number of canaries. It is set when a retry's targets are chosen.
	mostCanaries int
	// previewing says that the outcomes of the targets are to be forecast.
	previewing bool
}

// newDraft checks a request as far as can be done without its targets.
func (s *Service) newDraft(p access.Principal, req *apiv1.CreateBatchRequest) (*draft, error) {
	wanted, err := parseTargets(req)
	if err != nil {
		return nil, err
	}
	key := cmp.Or(req.GetIdempotencyKey(), uuid.NewString())
	d := &draft{ref: refFor(p.TenantID, key), by: p, orders: req.GetOrders(), scope: wanted.And(p.Selector)}
	d.canary, err = waves.ParseAmount(req.GetCanary())
	if err != nil {
		return nil, fault.Field("canary", "%w", err)
	}
	d.budget, err = waves.ParseAmount(req.GetMaxFailures())
	if err != nil {
		return nil, fault.Field("max_failures", "%w", err)
	}
	d.parallel, err = waves.ParseAmount(req.GetMaxParallel())
	if err != nil {
		return nil, fault.Field("max_parallel", "%w", err)
	}
	if d.parallel.None() {
		return nil, fault.Field("max_parallel", "is zero, so nothing would run; give 100%% to run on all targets at once")
	}
	if _, taken := req.GetMetadata()[MetadataKey]; taken || len(req.GetMetadata()) >= wirelimit.MetadataPairs {
		return nil, fault.Field("metadata",
			"may have %d pairs, and no key %q, which each job gets with the batch's ID",
			wirelimit.MetadataPairs-1, MetadataKey)
	}

	job := jobRequest(req)
	job.IdempotencyKey = key
	job.Metadata = map[string]string{MetadataKey: d.id}
	job.ExpiresSec = cmp.Or(job.GetExpiresSec(), int32(max(min(DefaultExpiry, s.Jobs.JobRetention)/time.Second, 1)))
	maps.Copy(job.Metadata, req.GetMetadata())
	job, err = s.Jobs.Normalize(job)
	if err != nil {
		return nil, err
	}
	d.req = &apiv1.CreateBatchRequest{
		Selector: wanted.String(), All: req.GetAll(), Type: job.GetType(), ArgsJson: job.GetArgsJson(), IdempotencyKey: key,
		TimeoutSec: job.GetTimeoutSec(), ExpiresSec: job.GetExpiresSec(), RequiredCapabilities: job.GetRequiredCapabilities(),
		Lane: job.GetLane(), Metadata: job.GetMetadata(), Canary: d.canary.String(), MaxParallel: d.parallel.String(),
		MaxFailures: d.budget.String(), IgnoreUnreachable: req.GetIgnoreUnreachable(), SoakSec: req.GetSoakSec(),
		Servers: slices.Compact(slices.Sorted(slices.Values(req.GetServers()))),
	}
	d.digests = d.digestsIf(s.Keys, len(d.orders) > 0)
	return d, p.MayOrderWith(job.GetType(), job.GetArgsJson())
}

// parseTargets checks that a request chooses its targets in one way, and returns its selector.
func parseTargets(req *apiv1.CreateBatchRequest) (selector.Selector, error) {
	wanted, err := selector.Parse(req.GetSelector())
	named := len(req.GetServers()) > 0
	switch {
	case err != nil:
		return wanted, err
	case named && (!wanted.Empty() || req.GetAll()):
		return wanted, fault.Field("servers", "give only one of servers, selector and all")
	case !named && wanted.Empty() && !req.GetAll():
		return wanted, fault.Field("selector", "is empty; give one, name the servers, or set all to run on every agent")
	case !wanted.Empty() && req.GetAll():
		return wanted, fault.Field("all", "give a selector or all, not both")
	}
	return wanted, nil
}

// digestsIf returns the digests that the draft has as a signed batch, or as an unsigned one.
//
// A digest leaves out the metadata and the expiry, which may differ in a repeat, as for a job.
// It also leaves out the orders, because a backend signs them again for a repeat.
func (d *draft) digestsIf(keys *keyring.Keyring, signed bool) digests {
	req := d.req
	text := fmt.Appendf(nil, "%q %q %q %d %q %q %q %q %q %t %d %t",
		d.scope, req.GetType(), req.GetArgsJson(), req.GetTimeoutSec(), req.GetRequiredCapabilities(), req.GetLane(),
		d.canary, d.parallel, d.budget, req.GetIgnoreUnreachable(), req.GetSoakSec(), signed)
	if len(req.GetServers()) > 0 { // Stored digests of other requests must stay valid.
		text = fmt.Appendf(text, " %q", req.GetServers())
	}
	return keys.Digests("batch-request", text)
}

// plan works out the waves for a number of targets. Unlike a roll-out's wave, a batch's may be of any size. A
// batch that names no size keeps to waves.WaveTargets, which callers rely on.
func (d *draft) plan(total int) waves.Plan {
	var unset waves.Amount
	p := waves.New(total, d.canary, d.parallel, d.budget)
	if d.mostCanaries > 0 {
		p.Canary = min(p.Canary, d.mostCanaries)
	}
	if d.parallel != unset {
		// A budget is worked out as a wave's size is, but has no upper limit.
		p.Parallel = max(1, waves.New(total, unset, unset, d.parallel).Budget)
	}
	return p
}

func (d *draft) shownPlan(total int) *apiv1.BatchPlan {
	p := d.plan(total)
	return &apiv1.BatchPlan{
		Canary: uint32(p.Canary), MaxParallel: uint32(p.Parallel), MaxFailures: uint32(p.Budget), Waves: uint32(p.Waves()),
		IgnoreUnreachable: d.req.GetIgnoreUnreachable(), SoakSec: d.req.GetSoakSec(), ExpiresSec: d.req.GetExpiresSec(),
		RequestedMaxFailures: d.budget.String(),
	}
}

// signedOrder is a backend's order with its decoded content.
type signedOrder struct {
	*apiv1.BatchOrder
	content *agentv1.Order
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
		content, err := signing.OpenOrder(o.GetOrder(), signatures[0].GetPublicKey())
		if err != nil {
			return nil, fault.Field("orders", "the signature of order %d does not match its key", i)
		}
		if _, twice := orders[content.GetServerId()]; twice {
			return nil, fault.Field("orders", "two are for the server %.64q; give one for each target", content.GetServerId())
		}
		orders[content.GetServerId()] = signedOrder{o, content}
	}
	return orders, nil
}

// checkOrder refuses an order now that the job engine would refuse when the target's wave starts.
func (d *draft) checkOrder(o signedOrder, c candidate, now time.Time) error {
	name, content := c.name, o.content
	if content == nil {
		return fault.Field("orders", "there is none for %s; preview the batch again, and sign one for each target", name)
	}
	public, _, err := c.spec.Redact([]byte(d.req.GetArgsJson()))
	if err != nil {
		return err
	}
	var secretsHash []byte
	if string(public) != d.req.GetArgsJson() {
		secretsHash = signing.SecretsHash(&agentv1.Secrets{Salt: o.GetOrderSalt(), ArgsJson: d.req.GetArgsJson()})
		if secretsHash == nil {
			return fault.Field("orders",
				"the args hold secrets, so the order for %s needs a salt of %d bytes", name, signature.SaltBytes)
		}
	}
	key := content.GetIdempotencyKey()
	capabilities := slices.Compact(slices.Sorted(slices.Values(content.GetRequiredCapabilities())))
	switch {
	case key == "" || len(key) > engine.IdempotencyKeyBytes:
		return fault.Field("orders", "the one for %s needs an idempotency key of 1 to %d bytes", name, engine.IdempotencyKeyBytes)
	case content.GetTenantId() != d.tenant, content.GetJobId() != jobs.ID(d.tenant, content.GetServerId(), key),
		content.GetType() != d.req.GetType(), content.GetArgsJson() != string(public),
		!bytes.Equal(content.GetSecretsHash(), secretsHash),
		content.GetTimeoutSec() != d.req.GetTimeoutSec(), content.GetLane() != d.req.GetLane(), content.GetAfter() != "",
		!slices.Equal(capabilities, d.req.GetRequiredCapabilities()):
		return fault.Field("orders",
			"the one for %s does not say the same as the request; sign the type, args and options that are sent", name)
	case !content.GetExpiresAt().AsTime().After(now):
		return fault.Field("orders", "the one for %s has expired; check the backend's clock", name)
	}
	return nil
}
