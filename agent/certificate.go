package agent

import (
	"context"
	"time"

	"github.com/yakgate/yakgate/agent/internal/state"
	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/base/fault"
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

// obtain enrols or renews at one gateway, and puts the new credentials to use.
func (k *keeper) obtain(ctx context.Context, address string, enrolling bool) error {
	client := enrollment.Client{Address: address, IdentityKey: k.identity.Key, Transport: k.dialer, Now: k.config.Now}
	request := k.renew
	if enrolling {
		request = k.enroll
	}
	if err := request(ctx, client); err != nil {
		return err
	}
	k.renewal.at = time.Now().Add(k.credentials.Load().RenewAt.Sub(k.config.Now()))
	return nil
}

func (k *keeper) enroll(ctx context.Context, client enrollment.Client) error {
	token, err := enrollment.ParseToken(k.config.Token)
	if err != nil {
		return err
	}
	request := enrollment.Request{Token: token, Name: k.config.Name, Host: k.host.described.Load().host}
	if lapsed := k.credentials.Load(); lapsed != nil {
		request.Previous = lapsed.Credentials
	}
	issued, err := client.Enroll(ctx, request)
	if err != nil {
		return err
	}
	// Connecting spends the token, so this certificate must be on disk first.
	saved := &state.Credentials{Credentials: issued}
	if err := k.folder.SaveCredentials(saved); err != nil {
		return err
	}
	k.credentials.Store(saved)
	id := issued.Agent
	k.config.Logger.Info("enrolled", "agent_id", id.AgentID, "server_id", id.ServerID, "tenant_id", id.TenantID)
	return nil
}

func (k *keeper) renew(ctx context.Context, client enrollment.Client) error {
	current := k.credentials.Load()
	issued, err := client.Renew(ctx, current.Credentials)
	if err != nil {
		return err
	}
	renewed := &state.Credentials{Credentials: issued, Bound: current.Bound}
	k.adopt(renewed)
	k.config.Logger.Info("renewed the certificate", "expires", renewed.Leaf().NotAfter)
	return nil
}
