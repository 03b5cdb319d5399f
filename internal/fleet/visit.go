package fleet

import (
	"context"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// ExternalConnection is a guest's new connection, or one request of a guest that polls.
type ExternalConnection struct {
	Server            Server
	Transport, Remote string
	// Authenticated says that the guest has shown a credential, so that from now on
	// it is not marked as unauthenticated.
	Authenticated bool
	// End closes the connection with a reason. It is nil for a poll.
	End func(reason error)
	// Notify, if set, hears that there may be something new for the guest. Neither
	// it nor End may block.
	Notify func()
}

// ConnectExternal gives a guest's claim to a connection or a poll, and counts as a
// heartbeat. ERR_NOT_FOUND means that the guest has not been admitted.
//
// A guest that polls counts as connected until it is degraded. Its claim follows
// it to whichever gateway it polls, and while it stays with one, nothing is written.
func (f *Presence) ConnectExternal(ctx context.Context, v ExternalConnection) (*Claim, error) {
	polled := v.End == nil
	if polled {
		if c := f.pollAgain(ctx, v); c != nil {
			return c, nil
		}
		v.End = func(error) {}
	}
	status := new(recordv1.Status)
	return f.take(ctx, v.Server, func(e *edit) error {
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
		f.mu.Lock()
		if old := f.claims[v.Server]; old != nil && old.Check(e.Agent) == nil && old.sequenced {
			status.NextSequence = old.nextSequence // the store's may be older
		}
		f.mu.Unlock()
		onlyMoved := polled && a.GetConnected() && a.GetTransport() == v.Transport
		e.fence(f.cluster.ID())
		a.Connected, a.Transport, a.RemoteAddress = true, v.Transport, v.Remote
		a.Unauthenticated = a.GetUnauthenticated() && !v.Authenticated
		e.tx.Save(v.Server.statusKey(), &recordv1.Status{LastSeen: timestamppb.Now(), NextSequence: status.GetNextSequence()})
		by := audit.ByAgent(a.GetAgentId())
		e.setState(online, by, "")
		if !onlyMoved {
			e.log(audit.AgentHello, by, map[string]string{
				"remote_address": v.Remote, "transport": v.Transport, "gateway_id": f.cluster.ID(), "agent_version": a.GetAgentVersion(),
			})
		}
		return nil
	}, func(c *Claim) {
		c.end, c.wake, c.polled, c.nextSequence = v.End, v.Notify, polled, status.GetNextSequence()
	})
}

// pollAgain returns the claim of the guest's last poll, if it is here and current.
func (f *Presence) pollAgain(ctx context.Context, v ExternalConnection) *Claim {
	f.mu.Lock()
	c := f.claims[v.Server]
	f.mu.Unlock()
	if c == nil || !c.polled || c.Reload(ctx) != nil || v.Authenticated && c.Agent().GetUnauthenticated() || !c.KeepAlive() {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	c.wake = v.Notify
	return c
}

// KeepAlive takes a guest's sign of life, and reports whether it is still connected.
func (c *Claim) KeepAlive() bool { return c.hear(nil) }

// Agent is the guest as its record was when last read. It must not be changed.
func (c *Claim) Agent() *apiv1.Agent {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	return c.record.GetAgent()
}

// Reload reads the guest's record again, and says why if the claim has been lost.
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
	c.record, c.interval = r, r.GetHeartbeatInterval().AsDuration()
}

// Follows reports whether a guest's message comes straight after the last that was
// processed, on any gateway. If not, what it leaves out as unchanged may be unknown.
func (c *Claim) Follows(sequence uint64) bool { return sequence != 0 && sequence == c.NextSequence() }

// NextSequence is the number that the guest's next message should have, or 0.
func (c *Claim) NextSequence() uint64 {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	return c.nextSequence
}

// Processed says that all that the guest has told, up to this message, is stored.
// That is written at once only for other gateways: for each poll, and for the first
// message of a connection.
func (c *Claim) Processed(ctx context.Context, sequence uint64) error {
	f := c.presence
	f.mu.Lock()
	wanted := c.polled || !c.sequenced
	c.nextSequence, c.sequenced, c.unsaved = sequence+1, true, true
	status := c.status()
	f.mu.Unlock()
	if !wanted || !f.store.Shared() {
		return nil
	}
	return store.Update(ctx, f.store, c.Server.Partition(), func(tx *store.Txn) error {
		tx.Save(c.Server.statusKey(), status)
		return nil
	})
}
