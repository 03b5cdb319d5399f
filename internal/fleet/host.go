package fleet

import (
	"context"
	"errors"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet/change"
	"github.com/yakgate/yakgate/internal/store"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// SetHost stores what the agent now says about its host, if that is new. If the agent is over its budget,
// the report is held instead, in place of any earlier one. A held report is stored once the budget
// allows, when the connection ends, or by StoreHeldHost. Only one goroutine may call the two methods.
func (c *Claim) SetHost(ctx context.Context, m *agentv1.AgentStateChanged) error {
	if err := CheckHost(m.GetHost()); err != nil {
		return err
	}
	if err := checkStatus("", m.GetCapabilityHash(), nil); err != nil {
		return err
	}
	if c.holdHost(m) {
		return nil
	}
	return update(ctx, c.presence.chargedTo(c.Server), c.Server, func(e *edit) error {
		if err := c.Check(e.Agent); err != nil {
			return err
		}
		changed, err := c.applyHost(ctx, e, m)
		if changed {
			e.save()
		}
		return err
	})
}

// holdHost holds a report that cannot be stored now, and reports whether it did. A report also
// replaces one that is still held, because Claim.write could otherwise store the older one last.
func (c *Claim) holdHost(m *agentv1.AgentStateChanged) bool {
	p := c.presence
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.budgets.admit(c.Server, forHost) == 0 && c.heldHost == nil {
		return false
	}
	c.heldHost = m
	if !c.connected() {
		c.markDirty() // The report was still in the inbox when the connection ended.
	}
	return true
}

// HoldsHost reports whether a report on the host is held.
func (c *Claim) HoldsHost() bool {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	return c.heldHost != nil
}

// StoreHeldHost stores a held report at once, because a job's result must not be visible before what
// the job changed. The agent's budget is not charged.
func (c *Claim) StoreHeldHost(ctx context.Context) error {
	return update(ctx, c.presence.store, c.Server, func(e *edit) error {
		if err := c.Check(e.Agent); err != nil {
			return err
		}
		_, err := c.applyHeldHost(ctx, e)
		// The record is written even if it has not changed. That makes a Claim.write conflict if it
		// is about to store an older report.
		e.save()
		return err
	})
}

// applyHeldHost is applyHost for the held report, if there is one.
func (c *Claim) applyHeldHost(ctx context.Context, e *edit) (changed bool, _ error) {
	p := c.presence
	p.mu.Lock()
	m := c.heldHost
	p.mu.Unlock()
	if m == nil {
		return false, nil
	}
	e.tx.AfterCommit(func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if c.heldHost == m {
			c.heldHost = nil
		}
	})
	return c.applyHost(ctx, e, m)
}

// applyHost applies a report that differs from what is stored, and logs the change. The caller must
// save the record if it has changed.
func (c *Claim) applyHost(ctx context.Context, e *edit, m *agentv1.AgentStateChanged) (changed bool, _ error) {
	before, after, err := e.replaceHost(ctx, m.GetHost(), m.GetCapabilityHash())
	if err != nil || proto.Equal(before.Record, after.Record) && proto.Equal(before.Inventory, after.Inventory) {
		return false, err
	}
	e.log(audit.AgentStateChanged, audit.ByAgent(c.AgentID), change.OfHost(before, after).Details())
	e.clearRenewals(before.Inventory, after.Inventory)
	return true, nil
}

// replaceHost puts a report in place of the stored one, and returns both. It writes the inventory only if
// that has changed.
func (e *edit) replaceHost(ctx context.Context, h *agentv1.Host, hash string) (before, after change.Host, err error) {
	before = change.Host{Record: proto.CloneOf(e.Agent)}
	after = change.Host{Record: e.Agent, Inventory: inventoryOf(h)}
	before.Inventory, err = e.loadInventory(ctx)
	if errors.Is(err, store.ErrDamaged) {
		before.Inventory = nil // The report repairs the record.
	} else if err != nil {
		return before, after, err
	}
	if proto.Equal(before.Inventory, after.Inventory) {
		describeHost(e.Agent, h, hash)
	} else {
		e.setHost(h, hash)
	}
	return before, after, nil
}

func (e *edit) loadInventory(ctx context.Context) (*agentv1.Host, error) {
	inventory := new(agentv1.Host)
	_, err := e.tx.Load(ctx, e.server.InventoryKey(), inventory)
	return inventory, err
}
