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
	// surveyBeats is how many heartbeats pass between surveys, and so how stale
	// the load figures of another gateway's agents can be.
	surveyBeats = 3
	// surveyBatch is how many agents share a commit. One that reconnects meanwhile
	// makes the whole batch start over.
	surveyBatch = 64
)

// surveyClaims does what hints and heartbeats leave undone: it saves the latest
// figures, finds claims that were lost unnoticed, and takes over the agents whose
// clocks nobody keeps.
func (f *Presence) surveyClaims(ctx context.Context) {
	var claims [store.Partitions][]*Claim
	f.mu.Lock()
	for server, c := range f.claims {
		p := server.Partition()
		claims[p] = append(claims[p], c)
	}
	f.mu.Unlock()
	for p := range store.Partition(store.Partitions) {
		var err error
		for batch := range slices.Chunk(claims[p], surveyBatch) {
			if err == nil {
				err = f.flush(ctx, p, batch)
			}
		}
		if err == nil {
			err = f.adoptOrphans(ctx, p)
		}
		if err != nil && !errors.Is(err, context.Canceled) {
			f.log.Debug("a survey of the agents failed", "partition", p, "error", err)
		}
	}
}

func (f *Presence) flush(ctx context.Context, p store.Partition, claims []*Claim) error {
	servers := make([]Server, len(claims))
	for i, c := range claims {
		servers[i] = c.Server
	}
	return f.updateAll(ctx, p, servers, func(i int, e *edit) {
		c := claims[i]
		f.mu.Lock()
		defer f.mu.Unlock()
		if reason := c.Check(e.Agent); reason != nil {
			c.drop(reason)
			return
		}
		if a := e.GetAgent(); a.GetState() != c.state || a.GetConnected() != (c.end != nil) {
			c.touch() // the store has gone back
		}
		if c.unsaved {
			e.saveStatus(c.status())
			seen := c.seen
			e.tx.AfterCommit(func() {
				f.mu.Lock()
				defer f.mu.Unlock()
				c.unsaved = c.seen.After(seen)
			})
		}
	})
}

// updateAll edits several agents of a partition in one commit.
func (f *Presence) updateAll(ctx context.Context, p store.Partition, servers []Server, fn func(i int, e *edit)) error {
	keys := make([]string, 0, 2*len(servers))
	for _, server := range servers {
		keys = append(keys, server.Key(), server.statusKey())
	}
	return store.Update(ctx, f.store, p, func(tx *store.Txn) error {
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

// adoptOrphans takes over the agents of dead gateways in a partition that this one
// owns, and anywhere those that the store gives to this gateway without its
// knowing: a commit whose reply was lost can leave one.
func (f *Presence) adoptOrphans(ctx context.Context, p store.Partition) error {
	r := store.Range{Prefix: heldPrefix + f.cluster.ID() + "/", Limit: surveyBatch}
	if f.cluster.Owns(p) {
		r.Prefix = heldPrefix
	}
	for {
		records, err := f.store.Scan(ctx, p, r)
		if err != nil || len(records) == 0 {
			return err
		}
		var orphans []Server
		f.mu.Lock()
		for _, record := range records {
			holder, _, _ := strings.Cut(strings.TrimPrefix(record.Key, heldPrefix), "/")
			if holder != f.cluster.ID() && f.cluster.HasPeer(holder) {
				r.After = heldPrefix + holder + "/\xff"
				break
			}
			if r.After = record.Key; f.orphaned(ServerOfKey(record.Key), holder) {
				orphans = append(orphans, ServerOfKey(record.Key))
			}
		}
		f.mu.Unlock()
		if err := f.adopt(ctx, p, orphans); err != nil {
			return err
		}
	}
}

func (f *Presence) orphaned(server Server, holder string) bool {
	return holder != "" && f.connecting[server] == 0 && f.claims[server] == nil && (holder == f.cluster.ID() || !f.cluster.HasPeer(holder))
}

func (f *Presence) adopt(ctx context.Context, p store.Partition, servers []Server) error {
	if len(servers) == 0 {
		return nil
	}
	// A gateway that has only just joined may hold agents already.
	if err := f.cluster.Refresh(ctx); err != nil {
		return err
	}
	return f.updateAll(ctx, p, servers, func(_ int, e *edit) {
		f.mu.Lock()
		defer f.mu.Unlock()
		if !f.orphaned(e.server, e.GetAgent().GetGatewayId()) {
			return
		}
		connected := e.GetAgent().GetConnected()
		e.fence(f.cluster.ID())
		if connected {
			e.log(audit.AgentDisconnected, audit.ByGateway, map[string]string{"reason": "its gateway is gone"})
		}
		e.save()
		e.tx.AfterCommit(func() { f.installAdopted(e.Agent) })
	})
}

func (f *Presence) installAdopted(r *recordv1.Agent) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.install(f.newClaim(r))
}
