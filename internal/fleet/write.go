package fleet

import (
	"context"
	"maps"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet/change"
	"github.com/yakgate/yakgate/internal/fleet/problem"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// parallelWrites is how many claims are written at once, so that they share the store's syncs.
const parallelWrites = 64

// writeDirty brings the store up to date with the claims that have changed. A claim whose
// write fails stays dirty for the next round.
func (p *Presence) writeDirty(ctx context.Context) {
	p.mu.Lock()
	dirty := p.dirty
	p.dirty = map[*Claim]struct{}{}
	p.mu.Unlock()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelWrites)
	for c := range dirty {
		group.Go(func() error {
			err := ctx.Err()
			if err == nil {
				err = c.write(ctx)
			}
			if err != nil {
				p.mu.Lock()
				defer p.mu.Unlock()
				if p.claims[c.Server] == c {
					p.dirty[c] = struct{}{}
				}
			}
			if fault.IsRetryable(err) {
				return err // The store is unreachable, so cancel the other writes.
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		p.log.Debug("presence is not stored yet", "error", err)
	}
}

func (c *Claim) write(ctx context.Context) error {
	p := c.presence
	return update(ctx, p.chargedTo(c.Server), c.Server, func(e *edit) error {
		if reason := c.Check(e.Agent); reason != nil {
			p.mu.Lock()
			defer p.mu.Unlock()
			c.drop(reason)
			return nil
		}
		if err := e.loadStatus(ctx); err != nil {
			return err
		}
		changed, err := c.applyHeldHost(ctx, e)
		if err != nil {
			return err
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		a := e.GetAgent()
		e.tx.AfterCommit(func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			c.noteStored(e.Agent)
		})
		if a.GetConnected() && !c.connected() {
			a.Connected = false
			changed = true
			e.saveStatus(c.status())
			e.log(audit.AgentDisconnected, audit.ByGateway, nil)
		}
		if a.GetAgentVersion() != c.version || !maps.Equal(a.GetServiceStates(), c.services) {
			changes := e.setStatus(change.Status{Version: c.version, Services: c.services})
			changed = true
			e.log(audit.AgentStateChanged, audit.ByAgent(c.AgentID), changes.Details())
		}
		for _, due := range c.tracker.Due(problem.StateOf(e.Agent), c.lastHeartbeat()) {
			changed = true
			e.applyChange(due)
		}
		if a.GetState() != c.state {
			changed = true
			if a.GetState() == online {
				// The log shows degraded before offline, even if this write is late.
				e.setState(apiv1.AgentState_AGENT_STATE_DEGRADED, audit.ByGateway, "")
			}
			e.setState(c.state, audit.ByGateway, "")
		}
		if c.state == offline {
			e.setHolder("") // No gateway needs to track an offline agent.
			e.tx.AfterCommit(func() {
				p.mu.Lock()
				defer p.mu.Unlock()
				c.drop(nil)
			})
		}
		if changed {
			e.save()
		}
		return nil
	})
}

// setStatus stores the agent's version and the states of its services, and returns how they have changed.
func (e *edit) setStatus(after change.Status) *change.Set {
	a := e.GetAgent()
	before := change.Status{Version: a.GetAgentVersion(), Services: a.GetServiceStates()}
	// The old states count too, because an external agent's registration and v0.1.0 store no expectations.
	problem.NoteRunning(e.Agent, before.Services)
	problem.NoteRunning(e.Agent, after.Services)
	a.AgentVersion, a.ServiceStates = after.Version, after.Services
	return change.OfStatus(before, after)
}
