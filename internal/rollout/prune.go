package rollout

import (
	"cmp"
	"context"
	"time"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout/blob"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// prune deletes the roll-outs and uploads that are past their retention, and what is
// kept about servers that have left the fleet. On the way, it finds the rollbacks that v0.1.0 made.
func (s *Service) prune(ctx context.Context, p store.Partition, now time.Time) error {
	var failure error
	for record, err := range store.All(ctx, s.Store, p, store.Range{Prefix: rolloutPrefix, Limit: paging.DefaultPageSize}) {
		if err != nil {
			return err
		}
		r := new(apiv1.Rollout)
		if macrecord.Decode(s.Keys, record.Key, record.Value, r) != nil {
			continue
		}
		if !isExpired(r, now) {
			failure = cmp.Or(s.adoptRollback(ctx, record.Key, r), failure)
			continue
		}
		err := store.Update(ctx, s.Store, p, func(tx *store.Txn) error {
			tx.Delete(record.Key)
			for n := range r.GetWaves() {
				tx.Delete(waveKey(fleet.ServerOfKey(record.Key).TenantID, r.GetId(), n+1))
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if err := s.pruneServers(ctx, p); err != nil {
		return err
	}
	return cmp.Or(blob.Sweep(ctx, s.Store, p, now), failure)
}

// isExpired reports whether a roll-out is past its retention, which begins once no server needs restoring.
func isExpired(r *apiv1.Rollout, now time.Time) bool {
	if isOpen(r.GetState()) || r.GetCounts().GetNotRestored() > 0 {
		return false
	}
	return now.Sub(cmp.Or(r.GetRestoredAt(), r.GetFinishedAt()).AsTime()) >= RolloutRetention
}

func (s *Service) pruneServers(ctx context.Context, p store.Partition) error {
	for record, err := range store.All(ctx, s.Store, p, store.Range{Prefix: agentStatusPrefix, Limit: paging.DefaultPageSize}) {
		if err != nil {
			return err
		}
		server := fleet.ServerOfKey(record.Key)
		err := store.Update(ctx, s.Store, p, func(tx *store.Txn) error {
			agent := new(recordv1.Agent)
			if found, err := tx.Load(ctx, server.Key(), agent); err != nil || found && !agent.GetDecommissioned() {
				return err
			}
			notes, err := tx.Scan(ctx, store.Range{Prefix: NotesPrefix(server), Limit: paging.PageSize})
			for _, note := range notes {
				tx.Delete(note.Key)
			}
			tx.Delete(record.Key)
			tx.Delete(effectiveKey(server))
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
