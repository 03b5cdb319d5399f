package agent

import (
	"context"
	"crypto/x509"
	"time"

	"github.com/yakgate/yakgate/agent/internal/state"
	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

// renewal says when to ask for a certificate.
type renewal struct {
	// at is when one is wanted, and backoff when it may next be asked for.
	at, backoff time.Time
	// tries counts requests since the last welcome, the successful too, so that a
	// gateway that refuses its own certificates makes no loop.
	tries int
	// void says that the enrolment never took effect, and must be done again.
	void bool
	// failedAt is the gateway of the last request that failed.
	failedAt *gateway
	// chased is the newest bundle for whose new CA the agent has renewed.
	chased uint64
}

func (r *renewal) due() time.Time {
	if r.void {
		return r.backoff
	}
	return later(r.at, r.backoff)
}

// voids reports whether a refusal means that an enrolment has lapsed before its
// first connection, and the token may be tried again.
func (k *keeper) voids(e *fault.Error) bool {
	c := k.credentials.Load()
	if c == nil || c.Bound || e.Retryable || k.config.Token == "" {
		return false
	}
	return e.Code == fault.Unauthorized || e.Code == fault.NotFound || e.Code == fault.Expired || e.Code == fault.WrongState
}

// welcomed follows each welcome.
func (k *keeper) welcomed() {
	c := k.credentials.Load()
	if !c.Bound {
		bound := *c
		bound.Bound = true
		k.adopt(&bound)
	}
	r := &k.renewal
	r.tries, r.void = 0, false
	if c.Superseded() {
		at := time.Now()
		if r.chased == c.Bundle.GetVersion() {
			at = at.Add(maxBackoff) // some gateway still issues from the old CA
		}
		if r.chased = c.Bundle.GetVersion(); at.Before(r.at) {
			r.at = at
		}
	}
}

// certify enrols or renews, if that is due, and says when to call again. It fails
// only when enrolment is refused for good.
func (k *keeper) certify(ctx context.Context) (next time.Time, err error) {
	r := &k.renewal
	if time.Now().Before(r.due()) {
		return r.due(), nil
	}
	g, next := k.pick(func(g *gateway) time.Time { return g.asked }, r.failedAt)
	if g == nil {
		r.backoff = next
		return next, nil
	}
	// A gateway that is known to work goes first, unless it wants to be rid of us.
	if k.current != nil && k.at != r.failedAt && k.at != k.shun && !k.at.asked.After(time.Now()) {
		g = k.at
	}
	enrolling := r.void || k.credentials.Load() == nil
	what := "cannot renew the certificate"
	if enrolling {
		what = "cannot enrol"
	}
	err = k.obtain(ctx, g.address, enrolling)
	switch e := fault.From(err); {
	case ctx.Err() != nil:
	case e == nil:
		r.void, r.failedAt = false, nil
		g.backoff, k.redialAt = time.Time{}, time.Now()
	case enrolling && !e.Retryable:
		return next, err
	case k.voids(e):
		r.void, err = true, nil
	default:
		r.failedAt = g
		k.report(g, what, e)
	}
	r.backoff = time.Now().Add(k.pause(r.tries, err))
	r.tries++
	return r.due(), nil //nolint:nilerr // any other failure is tried again
}

// obtain gets a certificate for a new TLS key, and puts the two to use.
func (k *keeper) obtain(ctx context.Context, address string, enrolling bool) error {
	key, csr, err := state.NewRequest()
	if err != nil {
		return err
	}
	proof, err := frames.Prove(k.identity.Key, csr, k.config.Now())
	if err != nil {
		return err
	}
	old := k.credentials.Load()
	var issued *agentv1.Certificate
	var issuer *x509.Certificate
	if enrolling {
		var token enrollment.Token
		if token, err = enrollment.ParseToken(k.config.Token); err != nil {
			return err
		}
		issued, issuer, err = k.dialer.Enroll(ctx, address, &agentv1.EnrollRequest{
			Token: token.Text(), IdentityKey: signing.PublicKey(k.identity.Key), Csr: csr, Proof: proof,
			Name: k.config.Name, Host: k.host.described.Load().host,
		})
	} else {
		issued, issuer, err = k.dialer.Renew(ctx, address, &agentv1.RenewRequest{Certificate: old.Leaf().Raw, Csr: csr, Proof: proof})
	}
	if err != nil {
		return err
	}
	c, err := state.Accept(k.identity, key, issued)
	if err == nil && old != nil {
		c.Bound = old.Bound
		c, err = c.Follow(old.Signed)
	}
	if err != nil {
		return fault.Retry(fault.InvalidSignature, "the gateway %s issued a certificate that the agent cannot use: %w", address, err)
	}
	if err := c.CheckIssuer(issuer); err != nil {
		return err
	}
	life := c.Leaf().NotAfter.Sub(c.Leaf().NotBefore)
	wait := life / 2
	if ms := issued.GetRenewAfterMs(); ms > 0 && ms < life.Milliseconds() {
		wait = time.Duration(ms) * time.Millisecond
	}
	c.RenewAt = k.config.Now().Add(wait)
	if enrolling {
		// Connecting spends the token, so this certificate must be on disk first.
		if err := k.folder.SaveCredentials(c); err != nil {
			return err
		}
		k.credentials.Store(c)
		k.config.Logger.Info("enrolled", "agent_id", c.Agent.AgentID, "server_id", c.Agent.ServerID, "tenant_id", c.Agent.TenantID)
	} else {
		k.adopt(c)
		k.config.Logger.Info("renewed the certificate", "expires", c.Leaf().NotAfter)
	}
	k.renewal.at = time.Now().Add(wait)
	return nil
}
