package agent

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/agent/internal/link"
	"github.com/yakgate/yakgate/agent/internal/state"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
)

const (
	firstRetry = 100 * time.Millisecond
	// assumedHeartbeat is used as the heartbeat interval until a gateway has named one.
	assumedHeartbeat = 5 * time.Second
	// finalRefusalFactor multiplies the longest delay after a refusal that is not retryable.
	finalRefusalFactor = 6
)

// connector keeps an agent connected and its certificate fresh. It is one goroutine,
// so there is never more than one dial in flight.
type connector struct {
	*Agent
	// applied is the settings that endpoints and the dialer follow.
	applied   *settings
	endpoints []*endpoint
	// heartbeat is the last interval that a gateway named.
	heartbeat time.Duration

	// session is nil while the agent is not connected.
	session     *session
	connectedTo *endpoint
	connectedAt time.Time
	// redialAt, if set, is when to replace the session.
	redialAt time.Time
	// avoid is the gateway to dial only if no other is due.
	avoid *endpoint

	// evictions counts the sessions that a newer connection has ended.
	evictions int

	renewal renewal
	// unsaved says that the credentials in memory are newer than those on disk.
	unsaved bool
	// warnedOfName is the last name in the settings that was reported as ignored.
	warnedOfName string
}

// endpoint is one gateway's address, and when it may be dialled again.
type endpoint struct {
	address  string
	failures int
	// retryAt comes from the agent's own back-off. notBefore comes from a wait that the gateway asked for.
	retryAt, notBefore time.Time
}

func (gw *endpoint) due() time.Time { return later(gw.retryAt, gw.notBefore) }

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func newConnector(a *Agent) *connector {
	c := &connector{Agent: a, applied: a.settings.Load(), heartbeat: assumedHeartbeat}
	c.setGateways(c.applied.Gateways)
	if credentials := a.credentials.Load(); credentials != nil {
		// The clock may have been changed since RenewAt was saved, so the certificate's expiry is a bound too.
		now := a.config.Now()
		wait := min(credentials.RenewAt.Sub(now), credentials.Leaf().NotAfter.Sub(now)*3/4)
		c.renewal.at = time.Now().Add(wait)
	}
	return c
}

// setGateways replaces the endpoints. A gateway that stays keeps its back-off.
func (c *connector) setGateways(addresses []string) {
	endpoints := make([]*endpoint, len(addresses))
	for i, address := range addresses {
		endpoints[i] = &endpoint{address: address}
		if at := slices.IndexFunc(c.endpoints, func(gw *endpoint) bool { return gw.address == address }); at >= 0 {
			endpoints[i] = c.endpoints[at]
		}
	}
	c.endpoints = endpoints
}

// applySettings follows a reload. A session that the new settings rule out is kept until another replaces it, so a
// mistyped address does not cut the agent off.
func (c *connector) applySettings() {
	before, s := c.applied, c.settings.Load()
	c.applied = s
	c.setGateways(s.Gateways)
	if s.Transport != before.Transport {
		c.dialer = s.dialer(c.identity.Pin)
	}
	if c.session == nil {
		return
	}
	wrongTransport := c.dialer.Only != "" && c.dialer.Only != c.session.stream.Transport
	if wrongTransport || !slices.Contains(s.Gateways, c.connectedTo.address) {
		c.redialAt = time.Now()
	}
	if s.Name != before.Name || s.named != before.named {
		c.checkReloadedName()
	}
}

// retryDelay is how long to wait after an error that follows a number of earlier failures. For a retryable error it
// is at most a heartbeat interval, so that a live agent is back before it has missed three heartbeats.
func (c *connector) retryDelay(failures int, err error) time.Duration {
	longest := min(max(c.heartbeat, firstRetry), maxBackoff)
	policy := backoff.Policy{First: firstRetry, Max: longest, Jitter: 0.5}
	if err != nil && !fault.IsRetryable(err) {
		policy.Max *= finalRefusalFactor
		policy.First = policy.Max
	}
	return policy.Delay(failures + 1)
}

// pick chooses at random among the gateways that are due. It chooses avoid only if no other is due. If none is due,
// it returns when the first will be.
func (c *connector) pick(due func(*endpoint) time.Time, avoid *endpoint) (chosen *endpoint, next time.Time) {
	now := time.Now()
	for _, i := range rand.Perm(len(c.endpoints)) {
		gw := c.endpoints[i]
		if at := due(gw); at.After(now) {
			if next.IsZero() || at.Before(next) {
				next = at
			}
		} else if chosen == nil || chosen == avoid {
			chosen = gw
		}
	}
	return chosen, next
}

func (c *connector) run(ctx context.Context) error {
	defer func() {
		if c.session != nil {
			c.session.closeGracefully()
		}
	}()
	for ctx.Err() == nil {
		if c.unsaved {
			c.unsaved = c.folder.SaveCredentials(c.credentials.Load()) != nil
		}
		// Timers stop while a host is suspended, so no wait is longer than a minute.
		wake := time.Now().Add(time.Minute)
		soonest := func(t time.Time) {
			if t.Before(wake) {
				wake = t
			}
		}
		next, err := c.ensureCertificate(ctx)
		if err != nil {
			return err
		}
		soonest(next)
		if c.credentials.Load() != nil && ctx.Err() == nil {
			if next := c.connect(ctx); !next.IsZero() {
				soonest(next)
			}
			soonest(c.renewal.due())
		}
		c.wait(ctx, wake)
	}
	return nil
}

func (c *connector) wait(ctx context.Context, until time.Time) {
	var done, move <-chan struct{}
	if c.session != nil {
		done = c.session.done
		move = c.session.move
	}
	timer := time.NewTimer(time.Until(until))
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	case <-c.reloaded:
		c.applySettings()
	case <-move:
		// The delay prevents a tight loop if a gateway asks every new session to move.
		c.redialAt = later(time.Now(), c.connectedAt.Add(c.retryDelay(0, nil)))
		c.avoid = c.connectedTo
	case <-done:
		c.handleDisconnect()
	}
}

// connect dials if the agent needs a new session and a gateway is due. It returns when to call it again, or zero if
// the session need not be replaced.
func (c *connector) connect(ctx context.Context) (next time.Time) {
	if c.session != nil && (c.redialAt.IsZero() || time.Now().Before(c.redialAt)) {
		return c.redialAt
	}
	gw, next := c.pick((*endpoint).due, c.avoid)
	if gw == nil {
		return next
	}
	s, err := c.dial(ctx, gw.address, c.useCredentials)
	if err != nil {
		if ctx.Err() == nil {
			c.handleFailure(gw, "cannot connect", err)
		}
		return time.Now()
	}
	if c.session != nil {
		c.connectedTo.failures = 0
		c.session.stop()
	}
	c.session = s
	c.connectedTo = gw
	c.connectedAt = time.Now()
	c.heartbeat = s.interval
	c.redialAt = time.Time{}
	c.avoid = nil
	transport := GRPC
	if s.stream.Transport == link.WebSocket {
		transport = WebSocket
		c.redialAt = c.dialer.RetryGRPC()
	}
	s.start()
	c.handleWelcome()
	c.checkName()
	c.config.Logger.Info("connected", "gateway", gw.address, "transport", transport.String(),
		"agent_id", s.signer.Agent.AgentID, "server_id", s.signer.Agent.ServerID)
	c.config.OnConnection(nil)
	select {
	case <-c.ready:
	default:
		close(c.ready)
	}
	return c.redialAt
}

// handleDisconnect cleans up after the session has failed.
func (c *connector) handleDisconnect() {
	s := c.session
	s.stop()
	c.session = nil
	c.avoid = c.connectedTo
	if time.Since(c.connectedAt) > min(c.heartbeat, time.Second) {
		c.connectedTo.failures = 0
	}
	err := fault.From(s.err)
	if err.Code == fault.Conflict {
		// A newer connection has evicted this one. It is either this agent's own, whose welcome was lost, or a
		// clone's. The gateway can only tell which from another hello.
		err.Retryable = true
		// A clone of a running machine has this instance ID too. So every second eviction picks a new ID. Each ID
		// then reconnects once, which lets the gateway tell the two machines apart.
		c.evictions++
		if c.evictions%2 == 0 {
			c.instance = uuid.NewString()
		}
	}
	c.handleFailure(c.connectedTo, "lost the connection", err)
}

// handleFailure logs why a connection to a gateway failed, and sets when to dial that gateway again.
func (c *connector) handleFailure(gw *endpoint, what string, err error) {
	e := fault.From(err)
	needsCertificate := true
	switch {
	case e.Details["renew"] == "true":
		c.renewal.at = time.Now()
		e.Retryable = true
	case c.enrolmentLapsed(e):
		c.renewal.lapsed = true
		e.Retryable = true
	default:
		needsCertificate = false
	}
	gw.retryAt = time.Now().Add(c.retryDelay(gw.failures, e))
	if needsCertificate { // an earlier dial would present the refused certificate again
		gw.retryAt = later(gw.retryAt, c.renewal.due().Add(firstRetry))
	}
	gw.failures++
	c.recordFailure(gw, what, e)
}

// recordFailure logs a failure, and honours the wait that the gateway asked for, if any.
func (c *connector) recordFailure(gw *endpoint, what string, e *fault.Error) {
	if wait := e.RetryAfter(); wait > 0 {
		gw.notBefore = time.Now().Add(wait + rand.N(wait/10+1))
	}
	if c.session == nil {
		c.config.OnConnection(e)
	}
	log := c.config.Logger.With("gateway", gw.address, "code", e.Code.String(), "error", e.Message)
	if e.Retryable {
		log.Warn(what + "; will try again")
		return
	}
	remedy := "the agent keeps its keys and tries again now and then; " +
		"if it was revoked or is not known, stop it, empty " + c.config.StateDir + " and enrol with a new token"
	switch e.Code {
	case fault.UnsupportedVersion:
		remedy = "update the agent or the gateway, whichever is older"
	case fault.Conflict:
		remedy = "if this host is a copy of another, stop the agent, empty " + c.config.StateDir +
			" and enrol it with a token of its own"
	}
	log.Error(what+"; an operator must act", "remedy", remedy)
}

// useCredentials switches to new credentials, even if they cannot be saved. That cannot lock the agent out, because
// the older certificate on disk can still be renewed.
func (c *connector) useCredentials(credentials *state.Credentials) {
	c.credentials.Store(credentials)
	err := c.folder.SaveCredentials(credentials)
	c.unsaved = err != nil
	if c.unsaved {
		c.config.Logger.Error("new credentials are kept only in memory for now", "error", err)
	}
}
