package fleet

import (
	"context"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/framecost"
	"github.com/yakgate/yakgate/internal/fleet/change"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// ExternalConnection is an external agent's new connection, or one request of an agent that polls.
type ExternalConnection struct {
	Server            Server
	Transport, Remote string
	// Authenticated means that the agent has shown a credential. That clears its
	// unauthenticated mark for good.
	Authenticated bool
	// End closes the connection with a reason. It is nil for a poll.
	End func(reason error)
	// Notify, if set, is called when there may be something new for the agent. Neither
	// Notify nor End may block.
	Notify func()
}

// ConnectExternal gives an external agent's claim to a connection or a poll, and counts as a
// heartbeat. ERR_NOT_FOUND means that the agent is not registered.
//
// An agent that polls counts as connected until it is degraded. Its claim moves to whichever
// gateway it polls. While it keeps polling the same gateway, nothing is written.
func (p *Presence) ConnectExternal(ctx context.Context, v ExternalConnection) (*Claim, error) {
	polled := v.End == nil
	if polled {
		if c := p.pollAgain(ctx, v); c != nil {
			return c, nil
		}
		v.End = func(error) {}
	}
	status := new(recordv1.Status)
	return p.take(ctx, v.Server, func(e *edit) error {
		a := e.GetAgent()
		if !e.found || !IsExternal(a) {
			return NoSuchAgent(v.Server.ID)
		}
		if err := refusal(e.Agent); err != nil {
			return err
		}
		if _, err := e.tx.Load(ctx, v.Server.statusKey(), status); err != nil {
			return err
		}
		p.mu.Lock()
		if old := p.claims[v.Server]; old != nil && old.Check(e.Agent) == nil && old.sequenced {
			status.NextSequence = old.nextSequence // The stored number may be older.
		}
		p.mu.Unlock()
		onlyMoved := polled && a.GetConnected() && a.GetTransport() == v.Transport
		e.fence(p.cluster.ID())
		a.Connected = true
		a.Transport, a.RemoteAddress = v.Transport, v.Remote
		a.Unauthenticated = a.GetUnauthenticated() && !v.Authenticated
		e.tx.Save(v.Server.statusKey(), &recordv1.Status{LastSeen: timestamppb.Now(), NextSequence: status.GetNextSequence()})
		by := audit.ByAgent(a.GetAgentId())
		e.setState(online, by, "")
		if !onlyMoved {
			e.log(audit.AgentHello, by, map[string]string{
				"remote_address": v.Remote, "transport": v.Transport, "gateway_id": p.cluster.ID(), "agent_version": a.GetAgentVersion(),
			})
		}
		return nil
	}, func(c *Claim) {
		c.end, c.wake = v.End, v.Notify
		c.polled = polled
		c.nextSequence = status.GetNextSequence()
	})
}

// pollAgain returns the claim of the agent's last poll, if it is here and current.
func (p *Presence) pollAgain(ctx context.Context, v ExternalConnection) *Claim {
	p.mu.Lock()
	c := p.claims[v.Server]
	p.mu.Unlock()
	if c == nil || !c.polled || c.Reload(ctx) != nil || v.Authenticated && c.Agent().GetUnauthenticated() || !c.KeepAlive() {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	c.wake = v.Notify
	return c
}

// KeepAlive counts as an external agent's heartbeat, and reports whether it is still connected.
func (c *Claim) KeepAlive() bool { return c.hear(nil) }

// AllowPoll reports whether an agent that polls is within a rate, and counts one request.
func (c *Claim) AllowPoll(cost framecost.Cost) bool {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	if c.polls == nil {
		c.polls = cost.NewLimiter()
	}
	return c.polls.Allow()
}

// Agent returns the external agent as it was last read. The caller must not change it.
func (c *Claim) Agent() *apiv1.Agent {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	return c.record.GetAgent()
}

// Reload reads the agent's record again, and says why if the claim has been lost.
func (c *Claim) Reload(ctx context.Context) error {
	r, err := readAgent(ctx, c.presence.store, c.Server)
	if err != nil && !fault.Is(err, fault.NotFound) {
		return err
	}
	if err := c.Check(r); err != nil {
		c.Recheck()
		return err
	}
	c.remember(r)
	return nil
}

func (c *Claim) remember(r *recordv1.Agent) {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	c.record = r
	c.noteStored(r)
	c.interval = r.GetHeartbeatInterval().AsDuration()
}

// Follows reports whether a message directly follows the last one that any gateway processed.
// A message omits what is unchanged, so after a gap the gateway may not know the agent's full state.
func (c *Claim) Follows(sequence uint64) bool { return sequence != 0 && sequence == c.NextSequence() }

// NextSequence is the number that the agent's next message should have, or 0.
func (c *Claim) NextSequence() uint64 {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	return c.nextSequence
}

// Processed records that all the agent's messages up to this one are stored. Other gateways need
// that number, so with a shared store it is written at once for each poll, and for the first message
// of a connection. Otherwise it is saved with the next load figures, as it is for an agent that polls so
// often that it has spent half of its budget.
func (c *Claim) Processed(ctx context.Context, sequence uint64) error {
	p := c.presence
	p.mu.Lock()
	wanted := c.polled || !c.sequenced
	c.nextSequence = sequence + 1
	c.sequenced = true
	c.unsaved = true
	status := c.status()
	p.mu.Unlock()
	if !wanted || !p.store.Shared() || p.budgets.delay(c.Server, forSequence) > 0 {
		return nil
	}
	return store.Update(ctx, c.Store(), c.Server.Partition(), func(tx *store.Txn) error {
		tx.Save(c.Server.statusKey(), status)
		return nil
	})
}

// Describe stores what the external agent now says of itself, if that is new.
func (c *Claim) Describe(ctx context.Context, d Description) error {
	p := c.presence
	d = d.bounded()
	p.mu.Lock()
	c.report(d.Version, d.Services)
	known := c.record
	p.mu.Unlock()
	if !d.applyTo(proto.CloneOf(known)) {
		return nil
	}
	return update(ctx, p.chargedTo(c.Server), c.Server, func(e *edit) error {
		if err := c.Check(e.Agent); err != nil {
			return err
		}
		e.tx.AfterCommit(func() { c.remember(e.Agent) })
		before := proto.CloneOf(e.Agent)
		if !d.applyTo(e.Agent) {
			return nil
		}
		e.moveAliases(c.Server.aliasKeys(before.GetAgent()))
		changes := change.OfHost(change.Host{Record: before}, change.Host{Record: e.Agent})
		e.log(audit.AgentStateChanged, audit.ByAgent(c.AgentID), changes.Details())
		e.save()
		return nil
	})
}
