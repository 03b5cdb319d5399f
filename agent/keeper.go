package agent

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/agent/internal/link"
	"github.com/yakgate/yakgate/agent/internal/state"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
)

const (
	firstRetry = 100 * time.Millisecond
	// unknownHeartbeat stands for the interval until a gateway has named one.
	unknownHeartbeat = 5 * time.Second
	// slowRetries is how many longest pauses follow a final refusal.
	slowRetries = 6
)

// keeper keeps an agent connected and its certificate fresh. It is one goroutine,
// so there is never more than one dial in flight.
type keeper struct {
	*Agent
	gateways []*gateway
	// heartbeat is the last interval that a gateway named.
	heartbeat time.Duration

	// current is the session, if there is one, with its gateway and its beginning.
	current *session
	at      *gateway
	since   time.Time
	// redialAt, if set, is when to replace current; shun is a gateway to avoid then.
	redialAt time.Time
	shun     *gateway

	// evictions counts the sessions that a newer connection has ended.
	evictions int

	renewal renewal
	// unsaved says that the credentials in memory are newer than those on disk.
	unsaved bool
}

// gateway is one address, and when it may be dialled again.
type gateway struct {
	address  string
	failures int
	// backoff is our own choice, and asked is the gateway's.
	backoff, asked time.Time
}

func (g *gateway) due() time.Time { return later(g.backoff, g.asked) }

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func newKeeper(a *Agent) *keeper {
	k := &keeper{Agent: a, heartbeat: unknownHeartbeat}
	for _, address := range a.config.Gateways {
		k.gateways = append(k.gateways, &gateway{address: address})
	}
	if c := a.credentials.Load(); c != nil {
		// The clock may have been set since, so the certificate's own end counts too.
		now := a.config.Now()
		k.renewal.at = time.Now().Add(min(c.RenewAt.Sub(now), c.Leaf().NotAfter.Sub(now)*3/4))
	}
	return k
}

// pause is how long to wait after some failures in a row. It is at most a
// heartbeat interval, so that a live agent is back before it has missed three.
func (k *keeper) pause(failures int, err error) time.Duration {
	longest := min(max(k.heartbeat, firstRetry), maxBackoff)
	policy := backoff.Policy{First: firstRetry, Max: longest, Jitter: 0.5}
	if err != nil && !fault.IsRetryable(err) {
		policy.Max *= slowRetries
		policy.First = policy.Max
	}
	return policy.Delay(failures + 1)
}

// pick chooses at random among the gateways that are due, and the shunned one only
// if it is alone. If none is due, it says when one will be.
func (k *keeper) pick(due func(*gateway) time.Time, shun *gateway) (chosen *gateway, next time.Time) {
	now := time.Now()
	for _, i := range rand.Perm(len(k.gateways)) {
		g := k.gateways[i]
		if at := due(g); at.After(now) {
			if next.IsZero() || at.Before(next) {
				next = at
			}
		} else if chosen == nil || chosen == shun {
			chosen = g
		}
	}
	return chosen, next
}

func (k *keeper) run(ctx context.Context) error {
	defer func() {
		if k.current != nil {
			k.current.leave()
		}
	}()
	for ctx.Err() == nil {
		if k.unsaved {
			k.unsaved = k.folder.SaveCredentials(k.credentials.Load()) != nil
		}
		// Timers stand still while a host sleeps, and nothing waits longer than this.
		wake := time.Now().Add(time.Minute)
		soonest := func(t time.Time) {
			if t.Before(wake) {
				wake = t
			}
		}
		next, err := k.certify(ctx)
		if err != nil {
			return err
		}
		soonest(next)
		if k.credentials.Load() != nil && ctx.Err() == nil {
			if next, waits := k.connect(ctx); waits {
				soonest(next)
			}
			soonest(k.renewal.due())
		}
		k.wait(ctx, wake)
	}
	return nil
}

func (k *keeper) wait(ctx context.Context, until time.Time) {
	var done, move <-chan struct{}
	if k.current != nil {
		done, move = k.current.done, k.current.move
	}
	timer := time.NewTimer(time.Until(until))
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	case <-move:
		// The pause keeps a gateway that moves everyone at once from making a loop.
		k.redialAt, k.shun = later(time.Now(), k.since.Add(k.pause(0, nil))), k.at
	case <-done:
		k.lost()
	}
}

// connect dials if that is wanted and a gateway is due. It says when to call again.
func (k *keeper) connect(ctx context.Context) (next time.Time, waits bool) {
	if k.current != nil && (k.redialAt.IsZero() || time.Now().Before(k.redialAt)) {
		return k.redialAt, !k.redialAt.IsZero()
	}
	g, next := k.pick((*gateway).due, k.shun)
	if g == nil {
		return next, true
	}
	s, err := k.greet(ctx, g.address, k.adopt)
	if err != nil {
		if ctx.Err() == nil {
			k.failed(g, "cannot connect", err)
		}
		return time.Now(), true
	}
	if k.current != nil {
		k.at.failures = 0
		k.current.stop()
	}
	k.current, k.at, k.since, k.heartbeat = s, g, time.Now(), s.interval
	k.redialAt, k.shun = time.Time{}, nil
	transport := GRPC
	if s.stream.Transport == link.WebSocket {
		transport, k.redialAt = WebSocket, k.dialer.RetryGRPC()
	}
	s.start()
	k.welcomed()
	k.config.Logger.Info("connected", "gateway", g.address, "transport", transport.String(), "agent_id", s.signer.Agent.AgentID, "server_id", s.signer.Agent.ServerID)
	select {
	case <-k.ready:
	default:
		close(k.ready)
	}
	return k.redialAt, !k.redialAt.IsZero()
}

// lost notes the end of the current session.
func (k *keeper) lost() {
	s := k.current
	s.stop()
	k.current, k.shun = nil, k.at
	if time.Since(k.since) > min(k.heartbeat, time.Second) {
		k.at.failures = 0
	}
	err := fault.From(s.err)
	if err.Code == fault.Conflict {
		// A newer connection has won: one of ours whose welcome was lost, or a clone's.
		// In both cases only another hello lets the gateway tell.
		err.Retryable = true
		// A copy of a running machine has our instance too. With new ones, which then
		// come back once, the gateway can tell the two apart.
		if k.evictions++; k.evictions%2 == 0 {
			k.instance = uuid.NewString()
		}
	}
	k.failed(k.at, "lost the connection", err)
}

// failed logs why a gateway is of no use now, and sets when to try it again.
func (k *keeper) failed(g *gateway, what string, err error) {
	e := fault.From(err)
	needsCertificate := true
	switch {
	case e.Details["renew"] == "true":
		k.renewal.at, e.Retryable = time.Now(), true
	case k.voids(e):
		k.renewal.void, e.Retryable = true, true
	default:
		needsCertificate = false
	}
	g.backoff = time.Now().Add(k.pause(g.failures, e))
	if needsCertificate { // dialling before then would only show the refused one again
		g.backoff = later(g.backoff, k.renewal.due().Add(firstRetry))
	}
	g.failures++
	k.report(g, what, e)
}

func (k *keeper) report(g *gateway, what string, e *fault.Error) {
	if wait := e.RetryAfter(); wait > 0 {
		g.asked = time.Now().Add(wait + rand.N(wait/10+1))
	}
	log := k.config.Logger.With("gateway", g.address, "code", e.Code.String(), "error", e.Message)
	if e.Retryable {
		log.Warn(what + "; will try again")
		return
	}
	remedy := "the agent keeps its keys and tries again now and then; if it was revoked or is not known, stop it, empty " +
		k.config.StateDir + " and enrol with a new token"
	switch e.Code {
	case fault.UnsupportedVersion:
		remedy = "update the agent or the gateway, whichever is older"
	case fault.Conflict:
		remedy = "if this host is a copy of another, stop the agent, empty " + k.config.StateDir + " and enrol it with a token of its own"
	}
	log.Error(what+"; an operator must act", "remedy", remedy)
}

// adopt uses new credentials, whether or not they can be saved. That cannot lock
// the agent out: any certificate of its own that is on disk serves to get another.
func (k *keeper) adopt(c *state.Credentials) {
	k.credentials.Store(c)
	err := k.folder.SaveCredentials(c)
	if k.unsaved = err != nil; k.unsaved {
		k.config.Logger.Error("new credentials are kept only in memory for now", "error", err)
	}
}
