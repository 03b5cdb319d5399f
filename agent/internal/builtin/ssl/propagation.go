package ssl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl/dnscheck"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// lagReason is the detail "reason" of an error that a name server without the record has caused.
const lagReason = "dns_lagging"

// awaitPropagation returns when it is time for the CA to look at the published proofs.
//
// If the wait for the name servers runs out, the job fails only if it is for a new certificate, and some servers have
// the record while others lack it. Otherwise the CA decides. A host at whose servers the record never shows may have a
// private view of the zone, and a check that is wrong must not let a certificate expire.
func (p *acmeOrder) awaitPropagation(ctx context.Context, proofs []proof) error {
	if len(proofs) == 0 || p.want.Challenge != commandspec.ChallengeDNS {
		return nil
	}
	var records []dnscheck.Record
	for _, proof := range proofs {
		records = append(records, proof.record())
	}
	published := p.now()
	p.job.Step("propagate", "waiting for the zones' name servers to have the records")
	timeout, limit := p.propagationTimeout(ctx)
	err := dnscheck.Wait(ctx, dnscheck.Config{
		Resolvers: site.Resolvers(p.cfg.DNSResolvers), Port: p.nameServerPort, Timeout: timeout, Notes: p.job.Stdout(),
	}, records)
	if lag, ok := errors.AsType[*dnscheck.LagError](err); ok {
		p.lag = fmt.Sprintf("after %s, %.1000s; repair that server, or raise %s; "+
			"if the CA sees other name servers than this host does, set the agent's ssl.dns_resolvers",
			timeout.Round(time.Second), lag.Error(), limit)
		if lag.Partial && p.want.Chain == "" {
			return fault.Retry(fault.ExecutionFailed, "the CA was not asked to check the proof: %s", p.lag).
				With("reason", lagReason)
		}
		fmt.Fprintf(p.job.Stderr(), "warning: the CA is asked although the check has failed: %s\n", p.lag)
	} else if err != nil {
		return err
	}
	return backoff.Sleep(ctx, clamp(p.cfg.DNSWait-p.now().Sub(published), 0, max(p.cfg.DNSWait, 0)))
}

// propagationTimeout returns how long the name servers have, and the name of the limit that decides it.
func (p *acmeOrder) propagationTimeout(ctx context.Context) (timeout time.Duration, limit string) {
	timeout = cmp.Or(p.cfg.DNSTimeout, DNSPropagation)
	if deadline, ok := ctx.Deadline(); ok {
		left := time.Until(deadline)
		left -= min(DNSValidation, left/2)
		if left < timeout {
			return left, "the job's timeout"
		}
	}
	return timeout, "the agent's ssl.dns_timeout"
}

// explain is the transport's explain. If the CA has refused a proof that lagged, it also names the lagging servers.
func (p *acmeOrder) explain(err error) error {
	explained := p.transport.explain("the order", err, p.now())
	_, refused := errors.AsType[*challengeError](err)
	e, ok := errors.AsType[*fault.Error](explained)
	if !ok || !refused || p.lag == "" {
		return explained
	}
	e.Message += "; " + p.lag
	e.Retryable = true
	return e.With("reason", lagReason)
}
