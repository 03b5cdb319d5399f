package fleet

import (
	"context"
	"maps"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet/presence"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// parallelWrites lets changes of presence share the store's syncs.
const parallelWrites = 64

// Claim is this gateway's right to act for an agent. It outlasts its connection,
// to keep the presence clock, until the agent is offline or claimed again.
type Claim struct {
	Server        Server
	Fence         uint64
	AgentID, Name string

	presence *Presence
	polled   bool // it is a guest's, which has no connection but its requests

	// The rest is guarded by presence.mu.
	interval time.Duration
	end      func(error) // nil once the connection is closed
	heard    time.Duration
	excused  time.Duration // silence that a crowded door may have caused
	state    apiv1.AgentState
	version  string
	services map[string]agentv1.ServiceState // replaced, never changed
	seen     time.Time
	load     *agentv1.SystemLoad
	unsaved  bool // seen and load are newer than the store's

	// These are only a guest's.
	record       *recordv1.Agent
	wake         func()
	nextSequence uint64
	sequenced    bool // nextSequence comes from this connection
}

func (f *Presence) newClaim(r *recordv1.Agent) *Claim {
	a, interval := r.GetAgent(), r.GetHeartbeatInterval().AsDuration()
	c := &Claim{
		Server: serverOf(r), Fence: r.GetFence(), AgentID: a.GetAgentId(), Name: a.GetName(),
		presence: f, interval: interval, heard: f.clock.Mark() - presence.LeastSilence(a.GetState(), interval),
		state: a.GetState(), version: a.GetAgentVersion(), services: a.GetServiceStates(),
	}
	if IsExternal(a) {
		c.record = r
	}
	return c
}

// install makes c the server's claim here, unless a newer one got in first.
func (f *Presence) install(c *Claim) bool {
	if old := f.claims[c.Server]; old != nil {
		if old.Fence > c.Fence {
			return false
		}
		old.drop(errSuperseded)
	}
	f.claims[c.Server] = c
	return true
}

// drop forgets the claim, and ends its connection if it has one.
func (c *Claim) drop(reason error) {
	if c.presence.claims[c.Server] == c {
		delete(c.presence.claims, c.Server)
	}
	delete(c.presence.dirty, c)
	c.disconnect(reason)
}

func (c *Claim) disconnect(reason error) {
	if c.end != nil {
		c.end(reason)
		c.end = nil
	}
}

// touch has the claim compared with the store, and any difference written.
func (c *Claim) touch() {
	if c.presence.claims[c.Server] == c {
		c.presence.dirty[c] = struct{}{}
		c.presence.wake.Notify()
	}
}

func (c *Claim) status() *recordv1.Status {
	return &recordv1.Status{LastSeen: timestamppb.New(c.seen), SystemLoad: c.load, NextSequence: c.nextSequence}
}

// Check returns nil if the claim is the one in the record, and else why not.
func (c *Claim) Check(r *recordv1.Agent) error {
	if r.GetFence() == c.Fence {
		return nil
	}
	return c.Lost(r)
}

// Lost says why a claim that is no longer current has ended, going by the record.
func (c *Claim) Lost(r *recordv1.Agent) error {
	if err := refusal(r); err != nil {
		return err
	}
	return errSuperseded
}

// Recheck has the claim checked soon. Its connection ends if it has been lost.
func (c *Claim) Recheck() {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	c.touch()
}

// Close says that the connection has ended. The presence clock runs on.
func (c *Claim) Close() {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	c.end = nil
	c.touch()
}

// Heartbeat takes a heartbeat. It does not wait for the store.
func (c *Claim) Heartbeat(h *agentv1.AgentHeartbeat) error {
	if err := checkStatus(h.GetAgentVersion(), h.GetCapabilityHash(), h.GetServiceStates()); err != nil {
		return err
	}
	c.hear(h)
	return nil
}

// hear reports whether the connection is still open. Without h, all is as it was.
func (c *Claim) hear(h *agentv1.AgentHeartbeat) bool {
	f := c.presence
	f.mu.Lock()
	if c.end == nil {
		f.mu.Unlock()
		return false
	}
	if h == nil {
		h = &agentv1.AgentHeartbeat{AgentVersion: c.version, ServiceStates: c.services}
	}
	c.heard, c.seen, c.load, c.unsaved = f.clock.Mark(), time.Now(), h.GetSystemLoad(), true
	c.report(h.GetAgentVersion(), h.GetServiceStates())
	f.mu.Unlock()
	f.feed.publish(c, h)
	return true
}

func (c *Claim) report(version string, services map[string]agentv1.ServiceState) {
	if c.version != version || !maps.Equal(c.services, services) {
		c.version, c.services = version, services
		c.touch()
	}
}

func checkStatus(version, hash string, services map[string]agentv1.ServiceState) error {
	longest := max(len(version), len(hash))
	for name := range services {
		longest = max(longest, len(name))
	}
	if longest > wirelimit.NameBytes || len(services) > HostEntries {
		return fault.New(fault.LimitExceeded, "a heartbeat may name %d services, and its texts may have %d bytes each", HostEntries, wirelimit.NameBytes)
	}
	return nil
}

// SetHost stores what the agent now says about its host.
func (c *Claim) SetHost(ctx context.Context, m *agentv1.AgentStateChanged) error {
	if err := CheckHost(m.GetHost()); err != nil {
		return err
	}
	if err := checkStatus("", m.GetCapabilityHash(), nil); err != nil {
		return err
	}
	return update(ctx, c.presence.store, c.Server, func(e *edit) error {
		if err := c.Check(e.Agent); err != nil {
			return err
		}
		e.setHost(m.GetHost(), m.GetCapabilityHash())
		e.log(audit.AgentStateChanged, audit.ByAgent(c.AgentID), map[string]string{
			"changed": "host", "capabilities": strings.Join(m.GetHost().GetCapabilities(), ","),
		})
		e.save()
		return nil
	})
}

// NoteRejection says that the gateway had no room for an agent, and told it to stay away
// for up to so long. Nobody knows which agent that was, so until it can be back the
// clocks of all those without a connection stand still.
func (f *Presence) NoteRejection(longest time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if until := time.Now().Add(longest + f.heartbeat); until.After(f.crowdedUntil) {
		f.crowdedUntil = until
	}
}

// tick advances the clock, and finds the agents whose silence has grown too long.
func (f *Presence) tick() {
	f.mu.Lock()
	defer f.mu.Unlock()
	now, before := time.Now(), f.clock.Mark()
	f.clock.Advance(now, f.cluster.StoreErr() == nil)
	crowded, passed := now.Before(f.crowdedUntil), f.clock.Mark()-before
	for _, c := range f.claims {
		if crowded && c.end == nil && c.record == nil && c.excused < RejectionGrace {
			c.heard, c.excused = c.heard+passed, c.excused+passed
		}
		state := presence.State(f.clock.Since(c.heard), c.interval)
		if state == c.state {
			continue
		}
		c.state = state
		c.touch()
		if state != online {
			c.disconnect(fault.Retry(fault.Timeout, "no heartbeat came for %d intervals", presence.MissedForDegraded))
		}
	}
}

// onHint hears that a claim of this gateway has been voided, or nudged.
func (f *Presence) onHint(w store.Wake) {
	if w.Missed {
		f.survey.Notify()
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if c := f.claims[ServerOfKey(string(w.Payload))]; c != nil {
		c.touch()
		if c.wake != nil && c.end != nil {
			c.wake()
		}
	}
}

// writeDirty brings the store up to date with the claims that have changed. What
// fails stays dirty for the next round.
func (f *Presence) writeDirty(ctx context.Context) {
	f.mu.Lock()
	dirty := f.dirty
	f.dirty = map[*Claim]struct{}{}
	f.mu.Unlock()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelWrites)
	for c := range dirty {
		group.Go(func() error {
			err := ctx.Err()
			if err == nil {
				err = c.write(ctx)
			}
			if err != nil {
				f.mu.Lock()
				defer f.mu.Unlock()
				if f.claims[c.Server] == c {
					f.dirty[c] = struct{}{}
				}
			}
			if fault.IsRetryable(err) {
				return err // the store is away, so spare the others the wait
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		f.log.Debug("presence is not stored yet", "error", err)
	}
}

func (c *Claim) write(ctx context.Context) error {
	f := c.presence
	return update(ctx, f.store, c.Server, func(e *edit) error {
		if err := e.loadStatus(ctx); err != nil {
			return err
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		if reason := c.Check(e.Agent); reason != nil {
			c.drop(reason)
			return nil
		}
		a, changed := e.GetAgent(), false
		if a.GetConnected() && c.end == nil {
			a.Connected, changed = false, true
			e.saveStatus(c.status())
			e.log(audit.AgentDisconnected, audit.ByGateway, nil)
		}
		if a.GetAgentVersion() != c.version || !maps.Equal(a.GetServiceStates(), c.services) {
			details := map[string]string{"changed": "services"}
			for name, state := range c.services {
				if state != a.GetServiceStates()[name] {
					details["service."+name] = state.String()
				}
			}
			a.AgentVersion, a.ServiceStates, changed = c.version, c.services, true
			e.log(audit.AgentStateChanged, audit.ByAgent(c.AgentID), details)
		}
		if a.GetState() != c.state {
			changed = true
			if a.GetState() == online { // it passed through degraded, however late this write is
				e.setState(apiv1.AgentState_AGENT_STATE_DEGRADED, audit.ByGateway, "")
			}
			e.setState(c.state, audit.ByGateway, "")
		}
		if c.state == offline {
			e.hold("")
			e.tx.AfterCommit(func() {
				f.mu.Lock()
				defer f.mu.Unlock()
				c.drop(nil)
			})
		}
		if changed {
			e.save()
		}
		return nil
	})
}
