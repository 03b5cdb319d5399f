package agent

import (
	"context"
	"slices"
	"time"

	"github.com/yakgate/yakgate/agent/internal/state"
	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// renewal says when to ask for a certificate.
type renewal struct {
	// at is when the next certificate is due. retryAt is the earliest time for the next request.
	at, retryAt time.Time
	// tries counts the requests since the last welcome. Successful requests count too, so that a gateway which
	// refuses its own certificates does not cause a tight loop.
	tries int
	// lapsed says that the enrolment never took effect, and must be done again.
	lapsed bool
	// failedAt is the gateway of the last request that failed.
	failedAt *endpoint
	// renewedForBundle is the version of the newest trust bundle whose new CA has caused a renewal.
	renewedForBundle uint64
}

func (r *renewal) due() time.Time {
	if r.lapsed {
		return r.retryAt
	}
	return later(r.at, r.retryAt)
}

// enrolmentLapsed reports whether a refusal means that the enrolment lapsed before the first connection. The token
// may then be tried again.
func (c *connector) enrolmentLapsed(e *fault.Error) bool {
	credentials := c.credentials.Load()
	if credentials == nil || credentials.Bound || e.Retryable || c.config.Token == "" {
		return false
	}
	return slices.Contains([]fault.Code{fault.Unauthorized, fault.NotFound, fault.Expired, fault.WrongState}, e.Code)
}

// handleWelcome records that the token is spent, and brings the renewal forward if the issuing CA has been rotated.
func (c *connector) handleWelcome() {
	credentials := c.credentials.Load()
	if !credentials.Bound {
		c.useCredentials(&state.Credentials{Credentials: credentials.Credentials, Bound: true, Name: credentials.Name})
	}
	r := &c.renewal
	r.tries = 0
	r.lapsed = false
	if !credentials.Superseded() {
		return
	}
	at, version := time.Now(), credentials.Bundle.GetVersion()
	if r.renewedForBundle == version {
		at = at.Add(maxBackoff) // some gateway still issues from the old CA
	}
	r.renewedForBundle = version
	if at.Before(r.at) {
		r.at = at
	}
}

// ensureCertificate enrols or renews, if that is due, and returns when to call it again. It fails only when
// enrolment is refused for good.
func (c *connector) ensureCertificate(ctx context.Context) (next time.Time, err error) {
	r := &c.renewal
	if time.Now().Before(r.due()) {
		return r.due(), nil
	}
	gw, next := c.pick(func(gw *endpoint) time.Time { return gw.notBefore }, r.failedAt)
	if gw == nil {
		r.retryAt = next
		return next, nil
	}
	// Prefer the connected gateway, unless it failed the last request, or has asked the agent to move or to wait.
	if to := c.connectedTo; c.session != nil && to != r.failedAt && to != c.avoid && !to.notBefore.After(time.Now()) {
		gw = to
	}
	enrolling := r.lapsed || c.credentials.Load() == nil
	what := "cannot renew the certificate"
	if enrolling {
		what = "cannot enrol"
	}
	err = c.requestCertificate(ctx, gw.address, enrolling)
	switch e := fault.From(err); {
	case ctx.Err() != nil:
	case e == nil:
		r.lapsed = false
		r.failedAt = nil
		// Connect with the new certificate at once.
		gw.retryAt = time.Time{}
		c.redialAt = time.Now()
	case enrolling && !e.Retryable:
		return next, err
	case c.enrolmentLapsed(e):
		r.lapsed = true
		err = nil // enrol again after the usual delay, not the one for a final refusal
	default:
		r.failedAt = gw
		c.recordFailure(gw, what, e)
	}
	r.retryAt = time.Now().Add(c.retryDelay(r.tries, err))
	r.tries++
	return r.due(), nil //nolint:nilerr // any other failure is tried again
}

// requestCertificate enrols or renews at one gateway, and puts the new credentials to use.
func (c *connector) requestCertificate(ctx context.Context, address string, enrolling bool) error {
	client := enrollment.Client{Address: address, IdentityKey: c.identity.Key, Transport: c.dialer, Now: c.config.Now}
	request := c.renew
	if enrolling {
		request = c.enroll
	}
	if err := request(ctx, client); err != nil {
		return err
	}
	c.renewal.at = time.Now().Add(c.credentials.Load().RenewAt.Sub(c.config.Now()))
	return nil
}

func (c *connector) enroll(ctx context.Context, client enrollment.Client) error {
	token, err := enrollment.ParseToken(c.config.Token)
	if err != nil {
		return err
	}
	request := enrollment.Request{Token: token, Name: c.applied.Name, Host: c.host.description.Load().host}
	if lapsed := c.credentials.Load(); lapsed != nil {
		request.Previous = lapsed.Credentials
	}
	issued, err := client.Enroll(ctx, request)
	if err != nil {
		return err
	}
	// Connecting spends the token, so this certificate must be on disk first.
	saved := &state.Credentials{Credentials: issued, Name: request.Name}
	if err := c.folder.SaveCredentials(saved); err != nil {
		return err
	}
	c.credentials.Store(saved)
	id := issued.Agent
	c.config.Logger.Info("enrolled", "agent_id", id.AgentID, "server_id", id.ServerID, "tenant_id", id.TenantID)
	return nil
}

func (c *connector) renew(ctx context.Context, client enrollment.Client) error {
	current := c.credentials.Load()
	issued, err := client.Renew(ctx, current.Credentials)
	if err != nil {
		return err
	}
	renewed := &state.Credentials{Credentials: issued, Bound: current.Bound, Name: current.Name}
	c.useCredentials(renewed)
	c.config.Logger.Info("renewed the certificate", "expires", renewed.Leaf().NotAfter)
	return nil
}
