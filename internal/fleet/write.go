package fleet

import (
	"context"
	"maps"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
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
		c.name = a.GetName()
		if a.GetConnected() && !c.connected() {
			a.Connected = false
			changed = true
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
			a.AgentVersion, a.ServiceStates = c.version, c.services
			changed = true
			e.log(audit.AgentStateChanged, audit.ByAgent(c.AgentID), details)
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
