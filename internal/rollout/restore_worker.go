package rollout

import (
	"cmp"
	"context"
	"strings"
	"time"

	"go.opentelemetry.io/otel/metric"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// restoreInterval is how late a rollback notices a change that comes with no report, such as a revocation.
const restoreInterval = 5 * time.Second

// newRestore returns the record of a rollback in which no started wave has been checked.
func newRestore(r *apiv1.Rollout, path string) *recordv1.Restore {
	restore := &recordv1.Restore{Path: path}
	for n := range r.GetWave() {
		restore.Waves = append(restore.Waves, n+1)
	}
	return restore
}

// beginRestore counts each target whose wave has started as not restored, until the worker finds otherwise.
func (e *edit) beginRestore(ctx context.Context) error {
	r := e.rollout
	if r.GetWave() == 0 {
		r.RestoredAt = r.GetFinishedAt()
		return nil
	}
	r.Counts.NotRestored = startedTargets(r)
	for n := uint32(1); n <= r.GetWave() && len(r.GetNotRestored()) < shownTargets; n++ {
		wave := new(recordv1.Wave)
		// A wave that is lost must not prevent the abort.
		if _, err := macrecord.Load(ctx, e.Keys, e.tx, waveKey(e.tenant, r.GetId(), n), wave); err != nil {
			return err
		}
		listNotRestored(r, wave.GetTargets())
	}
	return macrecord.Save(e.Keys, e.tx, restoreKey(e.tenant, r.GetId()), newRestore(r, e.item.GetPath()))
}

// listNotRestored adds targets to those that the roll-out's own record names, while there is room.
func listNotRestored(r *apiv1.Rollout, targets []*apiv1.RolloutTarget) {
	for _, t := range targets {
		if mayHaveChange(t) && len(r.GetNotRestored()) < shownTargets {
			r.NotRestored = append(r.NotRestored, proto.CloneOf(t))
		}
	}
}

// checkRestores is a round that brings each unfinished rollback of a partition up to date.
func (r *rounds) checkRestores(ctx context.Context, l *cluster.Lease) error {
	began := time.Now()
	var total int64
	var failure error
	for record, err := range store.All(ctx, r.Store, l.Partition, store.Range{Prefix: restorePrefix, Limit: paging.PageSize}) {
		if err != nil {
			return err
		}
		l.RunAgain(restoreInterval)
		tenant, id, _ := strings.Cut(record.Key[len(restorePrefix):], "/")
		restore := new(recordv1.Restore)
		if err := macrecord.Decode(r.Keys, record.Key, record.Value, restore); err != nil {
			failure = err
			continue
		}
		left, err := r.checkRestore(ctx, tenant, id, restore)
		total += int64(left)
		failure = cmp.Or(err, failure)
	}
	r.notRestored[l.Partition].Store(total)
	// As in eachCatalog, this pause keeps a steady stream of reports from running rounds back to back.
	return cmp.Or(failure, backoff.Sleep(ctx, min(time.Since(began), restoreInterval)))
}

// checkRestore evaluates the targets that may still have a roll-out's change, and stores what has changed.
// It returns how many such targets are left.
func (s *Service) checkRestore(ctx context.Context, tenant, id string, restore *recordv1.Restore) (uint32, error) {
	seen, err := s.rollout(ctx, tenant, id)
	if err != nil {
		return 0, err
	}
	r := proto.CloneOf(seen)
	r.Counts.NotRestored = 0
	r.NotRestored = nil
	next := &recordv1.Restore{Path: restore.GetPath(), Adopted: restore.GetAdopted()}
	changedWaves := map[uint32]*recordv1.Wave{}
	for _, n := range restore.GetWaves() {
		wave, err := s.wave(ctx, tenant, id, n)
		if err != nil {
			return seen.GetCounts().GetNotRestored(), err
		}
		before := proto.CloneOf(wave)
		left, err := s.evaluateRestores(ctx, tenant, r, restore, wave)
		if err != nil {
			return seen.GetCounts().GetNotRestored(), err
		}
		if !proto.Equal(before, wave) {
			changedWaves[n] = wave
		}
		if left > 0 {
			r.Counts.NotRestored += left
			next.Waves = append(next.Waves, n)
			listNotRestored(r, wave.GetTargets())
		}
	}
	left := r.GetCounts().GetNotRestored()
	if len(changedWaves) == 0 && left > 0 && proto.Equal(seen, r) {
		return left, nil
	}
	return left, s.saveRestore(ctx, tenant, seen, r, next, changedWaves)
}

// evaluateRestores updates the targets of a wave, and counts those that may still have the change.
func (s *Service) evaluateRestores(
	ctx context.Context, tenant string, r *apiv1.Rollout, restore *recordv1.Restore, wave *recordv1.Wave,
) (left uint32, err error) {
	var ids []string
	for _, t := range wave.GetTargets() {
		if mayHaveChange(t) {
			ids = append(ids, t.GetServerId())
		}
	}
	now := time.Now()
	c, err := s.catalog(ctx, tenant)
	if err != nil {
		return 0, err
	}
	// The statuses are read first, because they are deleted after their agent has been decommissioned.
	statuses, err := s.agentStatuses(ctx, tenant, ids)
	if err != nil {
		return 0, err
	}
	agents, err := s.Fleet.Records(ctx, tenant, ids)
	if err != nil {
		return 0, err
	}
	for _, t := range wave.GetTargets() {
		if !mayHaveChange(t) {
			continue
		}
		o := restoreObservation{
			rollout: r, slot: slotOf(Kind(r.GetKind()), restore.GetPath()), catalog: c, adopted: restore.GetAdopted(),
			agent: agents[t.GetServerId()], agentStatus: statuses[t.GetServerId()],
		}
		t.Name = cmp.Or(o.agent.GetAgent().GetName(), t.GetName())
		t.Restore, t.RestoreReason = o.evaluate(now)
		if mayHaveChange(t) {
			left++
		}
	}
	return left, nil
}

// saveRestore replaces the roll-out seen with r, unless another gateway has changed it meanwhile.
func (s *Service) saveRestore(
	ctx context.Context, tenant string, seen, r *apiv1.Rollout, next *recordv1.Restore, changed map[uint32]*recordv1.Wave,
) error {
	ctx = store.WithShare(ctx, store.ProgressShare)
	return store.Update(ctx, s.Store, store.PartitionOf(tenant), func(tx *store.Txn) error {
		key, stored := rolloutKey(tenant, r.GetId()), new(apiv1.Rollout)
		if _, err := macrecord.Load(ctx, s.Keys, tx, key, stored); err != nil || !proto.Equal(stored, seen) {
			return err
		}
		for n, wave := range changed {
			if err := macrecord.Save(s.Keys, tx, waveKey(tenant, r.GetId(), n), wave); err != nil {
				return err
			}
		}
		if len(next.GetWaves()) > 0 {
			return cmp.Or(macrecord.Save(s.Keys, tx, restoreKey(tenant, r.GetId()), next), macrecord.Save(s.Keys, tx, key, r))
		}
		tx.Delete(restoreKey(tenant, r.GetId()))
		r.RestoredAt = timestamppb.Now()
		if seen.GetCounts().GetNotRestored() > 0 {
			audit.Append(tx, &apiv1.Event{
				Type: audit.RolloutRestored, TenantId: tenant, Actor: audit.ByGateway, Details: progressDetails(r),
			})
		}
		return macrecord.Save(s.Keys, tx, key, r)
	})
}

// adoptRollback begins to follow a rollback that v0.1.0 made, if that is still its item's latest roll-out.
func (s *Service) adoptRollback(ctx context.Context, key string, r *apiv1.Rollout) error {
	if r.GetState() != rolledBack || r.GetWave() == 0 || r.GetRestoredAt() != nil || r.GetCounts().GetNotRestored() > 0 {
		return nil
	}
	tenant, item := fleet.ServerOfKey(key).TenantID, new(apiv1.Item)
	_, err := s.read(ctx, tenant, refOf(tenant, r.GetKind(), r.GetName()).key(), item)
	if err != nil || item.GetRolloutId() != r.GetId() {
		return err
	}
	restore := newRestore(r, item.GetPath())
	restore.Adopted = true
	_, err = s.checkRestore(ctx, tenant, r.GetId(), restore)
	return err
}

// countNotRestored fills in NotRestored on items that are about to be returned to a caller.
func (s *Service) countNotRestored(ctx context.Context, tenant string, items ...*apiv1.Item) error {
	unfinished := store.Range{Prefix: restoreKey(tenant, ""), Limit: paging.PageSize}
	for record, err := range store.All(ctx, s.Store, store.PartitionOf(tenant), unfinished) {
		if err != nil {
			return err
		}
		r := new(apiv1.Rollout)
		if _, err := s.read(ctx, tenant, rolloutKey(tenant, record.Key[len(unfinished.Prefix):]), r); err != nil {
			return err
		}
		for _, item := range items {
			if item.GetName() == r.GetName() && item.GetKind() == r.GetKind() && item.GetScope() == r.GetScope() {
				item.NotRestored += r.GetCounts().GetNotRestored()
			}
		}
	}
	return nil
}

// observeRestores registers the metric of the targets that are not restored.
func (r *rounds) observeRestores() (metric.Registration, error) {
	gauge, err := r.Meter.Int64ObservableGauge("yakgate.rollout.not_restored", metric.WithDescription(
		"Targets of rolled-back roll-outs that may still have the change, in the partitions that this gateway owns."))
	if err != nil {
		return nil, err
	}
	return r.Meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		var total int64
		for p := range store.Partition(store.Partitions) {
			if r.Cluster.Owns(p) {
				total += r.notRestored[p].Load()
			}
		}
		o.ObserveInt64(gauge, total)
		return nil
	}, gauge)
}
