package fleet

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

const (
	// reconcileBeats is how many heartbeats pass between two reconciliations. It is also
	// how stale the load figures of another gateway's agents can be.
	reconcileBeats = 3
	// reconcileBatch is how many agents share a commit. If one of them reconnects
	// meanwhile, the commit conflicts and is tried again.
	reconcileBatch = 64
)

// reconcileClaims compares every claim with the store. It saves the latest load figures, and
// drops the claims that were lost without a hint. It then adopts the agents that no gateway tracks.
func (p *Presence) reconcileClaims(ctx context.Context) {
	var claims [store.Partitions][]*Claim
	p.mu.Lock()
	for server, c := range p.claims {
		partition := server.Partition()
		claims[partition] = append(claims[partition], c)
	}
	p.mu.Unlock()
	for partition := range store.Partition(store.Partitions) {
		var err error
		for batch := range slices.Chunk(claims[partition], reconcileBatch) {
			if err == nil {
				err = p.flush(ctx, partition, batch)
			}
		}
		if err == nil {
			err = p.adoptOrphans(ctx, partition)
		}
		if err != nil && !errors.Is(err, context.Canceled) {
			p.log.Debug("reconciling the claims on agents failed", "partition", partition, "error", err)
		}
	}
}

func (p *Presence) flush(ctx context.Context, partition store.Partition, claims []*Claim) error {
	servers := make([]Server, len(claims))
	for i, c := range claims {
		servers[i] = c.Server
	}
	return p.updateAll(ctx, partition, servers, func(i int, e *edit) {
		c := claims[i]
		p.mu.Lock()
		defer p.mu.Unlock()
		if reason := c.Check(e.Agent); reason != nil {
			c.drop(reason)
			return
		}
		c.noteStored(e.Agent)
		if a := e.GetAgent(); a.GetState() != c.state || a.GetConnected() != c.connected() {
			c.markDirty() // The store has lost a write.
		}
		if c.unsaved {
			e.saveStatus(c.status())
			seen := c.seen
			e.tx.AfterCommit(func() {
				p.mu.Lock()
				defer p.mu.Unlock()
				c.unsaved = c.seen.After(seen)
			})
		}
	})
}

// updateAll edits several agents of a partition in one commit.
func (p *Presence) updateAll(ctx context.Context, partition store.Partition, servers []Server, fn func(i int, e *edit)) error {
	keys := make([]string, 0, 2*len(servers))
	for _, server := range servers {
		keys = append(keys, server.Key(), server.statusKey())
	}
	return store.Update(ctx, p.store, partition, func(tx *store.Txn) error {
		if err := tx.Fetch(ctx, keys...); err != nil {
			return err
		}
		for i, server := range servers {
			e, err := loadEdit(ctx, tx, server)
			if err == nil {
				err = e.loadStatus(ctx)
			}
			if err != nil {
				return err
			}
			fn(i, e)
		}
		return nil
	})
}

// adoptOrphans takes over two kinds of agent. In a partition that this gateway owns, it takes
// those of dead gateways. In any partition, it takes those that the store assigns to this gateway
// although it has no claim on them, which happens when the reply to a commit is lost.
func (p *Presence) adoptOrphans(ctx context.Context, partition store.Partition) error {
	r := store.Range{Prefix: heldPrefix + p.cluster.ID() + "/", Limit: reconcileBatch}
	if p.cluster.Owns(partition) {
		r.Prefix = heldPrefix
	}
	for {
		records, err := p.store.Scan(ctx, partition, r)
		if err != nil || len(records) == 0 {
			return err
		}
		var orphans []Server
		p.mu.Lock()
		for _, record := range records {
			holder, _, _ := strings.Cut(strings.TrimPrefix(record.Key, heldPrefix), "/")
			if p.cluster.HasPeer(holder) {
				r.After = heldPrefix + holder + "/\xff"
				break
			}
			r.After = record.Key
			if p.orphaned(ServerOfKey(record.Key), holder) {
				orphans = append(orphans, ServerOfKey(record.Key))
			}
		}
		p.mu.Unlock()
		if err := p.adopt(ctx, partition, orphans); err != nil {
			return err
		}
	}
}

func (p *Presence) orphaned(server Server, holder string) bool {
	return holder != "" && p.connecting[server] == 0 && p.claims[server] == nil && !p.cluster.HasPeer(holder)
}

func (p *Presence) adopt(ctx context.Context, partition store.Partition, servers []Server) error {
	if len(servers) == 0 {
		return nil
	}
	// The holder may be a gateway that has joined since the members were last read.
	if err := p.cluster.Refresh(ctx); err != nil {
		return err
	}
	return p.updateAll(ctx, partition, servers, func(_ int, e *edit) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if !p.orphaned(e.server, e.GetAgent().GetGatewayId()) {
			return
		}
		connected := e.GetAgent().GetConnected()
		e.fence(p.cluster.ID())
		if connected {
			e.log(audit.AgentDisconnected, audit.ByGateway, map[string]string{"reason": "its gateway is gone"})
		}
		e.save()
		e.tx.AfterCommit(func() { p.installAdopted(e.Agent) })
	})
}

func (p *Presence) installAdopted(r *recordv1.Agent) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.install(p.newClaim(r))
}
