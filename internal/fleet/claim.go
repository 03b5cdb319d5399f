package fleet

import (
	"maps"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet/liveness"
	"github.com/yakgate/yakgate/internal/fleet/problem"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Claim is this gateway's right to act for an agent. It outlasts its connection, so
// that the agent's silence is still measured, until the agent is offline or claimed again.
type Claim struct {
	Server  Server
	Fence   uint64
	AgentID string

	presence *Presence
	polled   bool // The agent is external, and makes requests without keeping a connection.

	// presence.mu guards the fields below.
	name     string
	interval time.Duration
	end      func(error) // nil once the connection is closed
	heard    time.Duration
	excused  time.Duration // silence that was not counted, because the gateway was rejecting agents
	state    apiv1.AgentState
	version  string
	services map[string]agentv1.ServiceState // replaced, never changed
	seen     time.Time
	load     *agentv1.SystemLoad
	unsaved  bool // seen and load are newer than the store's
	// heldHost is the newest report on the host, while the agent's budget keeps it out of the store.
	heldHost *agentv1.AgentStateChanged
	// heldServices says the same of version, services and problems.
	heldServices bool
	// problems is as the store had it when the record was last read. tracker compares heartbeats with it.
	problems problem.State
	tracker  problem.Tracker

	// These fields are set only for an external agent.
	record       *recordv1.Agent
	wake         func()
	nextSequence uint64
	sequenced    bool // nextSequence comes from this connection
	polls        *rate.Limiter
}

func (p *Presence) newClaim(r *recordv1.Agent) *Claim {
	a := r.GetAgent()
	interval := r.GetHeartbeatInterval().AsDuration()
	c := &Claim{
		Server: serverOf(r), Fence: r.GetFence(), AgentID: a.GetAgentId(),
		presence: p, interval: interval, heard: p.clock.Mark() - liveness.LeastSilence(a.GetState(), interval),
		state: a.GetState(), version: a.GetAgentVersion(), services: a.GetServiceStates(),
	}
	c.noteStored(r)
	if IsExternal(a) {
		c.record = r
	}
	return c
}

// noteStored keeps what the claim needs of a record that has just been read or committed. The record must not
// be changed afterwards.
func (c *Claim) noteStored(r *recordv1.Agent) {
	c.name = r.GetAgent().GetName()
	c.problems = problem.StateOf(r)
}

func (c *Claim) lastHeartbeat() problem.Heartbeat {
	return problem.Heartbeat{Services: c.services, Load: c.load}
}

// install makes c the server's claim here, unless a newer claim is installed already.
func (p *Presence) install(c *Claim) bool {
	if old := p.claims[c.Server]; old != nil {
		if old.Fence > c.Fence {
			return false
		}
		old.drop(errSuperseded)
	}
	p.claims[c.Server] = c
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

func (c *Claim) connected() bool { return c.end != nil }

func (c *Claim) disconnect(reason error) {
	if c.connected() {
		c.end(reason)
		c.end = nil
	}
}

// markDirty queues the claim for writeDirty, which stores how it differs from the record.
func (c *Claim) markDirty() {
	if c.presence.claims[c.Server] == c {
		c.presence.dirty[c] = struct{}{}
		c.presence.wake.Notify()
	}
}

func (c *Claim) status() *recordv1.Status {
	return &recordv1.Status{LastSeen: timestamppb.New(c.seen), SystemLoad: c.load, NextSequence: c.nextSequence}
}

// Check returns nil if the record still has this claim. Otherwise it returns why the claim was lost.
func (c *Claim) Check(r *recordv1.Agent) error {
	if r.GetFence() == c.Fence {
		return nil
	}
	return c.Lost(r)
}

// Lost returns why a claim has ended, given a record that no longer has it.
func (c *Claim) Lost(r *recordv1.Agent) error {
	if err := refusal(r); err != nil {
		return err
	}
	return errSuperseded
}

// Recheck compares the claim with the store soon, and ends the connection if the claim is lost.
func (c *Claim) Recheck() {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	c.markDirty()
}

// Close records that the connection has ended. The agent's silence is still measured.
func (c *Claim) Close() {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	c.end = nil
	c.markDirty()
}

// Heartbeat records a heartbeat. It does not wait for the store.
func (c *Claim) Heartbeat(h *agentv1.AgentHeartbeat) error {
	if err := checkStatus(h.GetAgentVersion(), h.GetCapabilityHash(), h.GetServiceStates()); err != nil {
		return err
	}
	problem.TrimDisks(h.GetSystemLoad())
	c.hear(h)
	return nil
}

// hear resets the silence, and reports whether the connection is still open. With a nil h, the
// version and the services stay as they were.
func (c *Claim) hear(h *agentv1.AgentHeartbeat) bool {
	p := c.presence
	p.mu.Lock()
	if !c.connected() {
		p.mu.Unlock()
		return false
	}
	if h == nil {
		h = &agentv1.AgentHeartbeat{AgentVersion: c.version, ServiceStates: c.services}
	}
	c.heard = p.clock.Mark()
	c.seen = time.Now()
	c.load = h.GetSystemLoad()
	c.unsaved = true
	c.report(h.GetAgentVersion(), h.GetServiceStates())
	if c.tracker.Observe(c.problems, c.lastHeartbeat()) && !c.heldServices {
		c.storeWithinBudget()
	}
	name := c.name
	p.mu.Unlock()
	p.feed.publish(c, name, h)
	return true
}

func (c *Claim) report(version string, services map[string]agentv1.ServiceState) {
	if c.version == version && maps.Equal(c.services, services) {
		return
	}
	c.version, c.services = version, services
	c.storeWithinBudget()
}

// storeWithinBudget queues what heartbeats have changed for writeDirty, or holds it until the budget allows.
func (c *Claim) storeWithinBudget() {
	c.heldServices = c.presence.budgets.admit(c.Server, forServices) > 0
	if !c.heldServices {
		c.markDirty()
	}
}

// releaseHeld queues what the claim holds for writeDirty, once the agent's budget allows it.
func (c *Claim) releaseHeld() {
	if (c.heldHost != nil || c.heldServices) && c.presence.budgets.delay(c.Server, forHost) == 0 {
		c.heldServices = false
		c.markDirty()
	}
}

func checkStatus(version, hash string, services map[string]agentv1.ServiceState) error {
	longest := max(len(version), len(hash))
	for name := range services {
		longest = max(longest, len(name))
	}
	if longest > wirelimit.NameBytes || len(services) > HostEntries {
		return fault.New(fault.LimitExceeded, "a heartbeat may name %d services, and its texts may have %d bytes each",
			HostEntries, wirelimit.NameBytes)
	}
	return nil
}
