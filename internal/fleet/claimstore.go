package fleet

import (
	"context"
	"slices"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Store returns the store for writes on the agent's behalf, which must be in its server's partition.
// A commit fails if the claim has been lost, and is otherwise charged to the agent's budget of events.
// An update that changes nothing makes no commit, and so costs nothing.
func (c *Claim) Store() store.Store { return fencedStore{c.presence.chargedTo(c.Server), c} }

// fencedStore makes each commit depend on the agent's record, which must have the claim's fencing number.
type fencedStore struct {
	store.Store
	claim *Claim
}

func (s fencedStore) Commit(ctx context.Context, c store.Commit) error {
	key := s.claim.Server.Key()
	records, err := s.Get(ctx, c.Partition, key)
	if err != nil {
		return err
	}
	r := new(recordv1.Agent)
	if records[0].Version != 0 {
		if err := store.Decode(records[0], r); err != nil {
			return err
		}
	}
	if err := s.claim.Check(r); err != nil {
		s.claim.Recheck()
		return err
	}
	c.Checks = append(slices.Clip(c.Checks), store.Check{Key: key, Version: records[0].Version})
	return s.Store.Commit(ctx, c)
}

// chargedStore charges each commit to one agent's budget.
type chargedStore struct {
	store.Store
	budgets *budgets
	server  Server
}

func (p *Presence) chargedTo(server Server) store.Store {
	return chargedStore{p.store, p.budgets, server}
}

func (s chargedStore) Commit(ctx context.Context, c store.Commit) error {
	err := s.Store.Commit(ctx, c)
	if err == nil {
		s.budgets.charge(s.server, costOf(c))
	}
	return err
}

// costOf returns how many events of a budget a commit takes.
func costOf(c store.Commit) int {
	eventBytes, recordBytes := 0, 0
	for _, event := range c.Events {
		eventBytes += len(event)
	}
	for _, w := range c.Writes {
		recordBytes += len(w.Value)
	}
	return 1 + eventBytes/AgentEventBytes + recordBytes/AgentRecordBytes
}
