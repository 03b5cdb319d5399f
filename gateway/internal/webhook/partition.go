package webhook

import (
	"context"
	"errors"
	"maps"
	"sync/atomic"
	"time"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Run delivers the webhooks of the partitions that this gateway owns, until ctx ends.
// While two gateways both own a partition, its receivers may get an event twice.
func (s *Service) Run(ctx context.Context) error {
	var partitions [store.Partitions]*partition
	err := s.config.Cluster.RunWorker(ctx, cluster.Worker{
		Name: "webhooks", Interval: s.rescanInterval, Topics: []string{changedTopic},
		Round: func(ctx context.Context, l *cluster.Lease) error {
			if p := partitions[l.Partition]; p == nil || p.lease != l {
				partitions[l.Partition] = &partition{
					service: s, lease: l, webhooks: map[string]*tracked{}, checkpointedAt: time.Now(),
				}
			}
			return partitions[l.Partition].round(ctx)
		},
	})
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), finalSaveTimeout)
	defer cancel()
	for _, p := range partitions {
		if p != nil && len(p.webhooks) > 0 && s.config.Cluster.Owns(p.lease.Partition) {
			_ = p.saveFinalCheckpoint(ctx) // After a failure, the next start reads a little more of the log.
		}
	}
	return err
}

// partition runs the deliveries of one partition during one lease, and stores their checkpoint.
type partition struct {
	service *Service
	lease   *cluster.Lease
	// webhooks has the enabled webhooks by their keys in the store.
	webhooks map[string]*tracked
	// listed is set once webhooks has been read. listedVersion is the version that changedKey had then.
	listed         bool
	listedVersion  store.Version
	checkpointedAt time.Time
}

// tracked is what a partition knows of one webhook.
type tracked struct {
	// stored is the progress in the webhook's own record, and id identifies that record.
	stored progress
	id     checkpointID
	// reached is written by the webhook's delivery.
	reached atomic.Pointer[progress]
}

// round reads the partition's webhooks only if one was created or deleted, or if a checkpoint is due.
func (p *partition) round(ctx context.Context) error {
	marker, err := p.service.config.Store.Get(ctx, p.lease.Partition, changedKey)
	if err != nil && !errors.Is(err, store.ErrDamaged) {
		return err
	}
	var version store.Version // A damaged marker counts as absent. The next change replaces it.
	if err == nil {
		version = marker[0].Version
	}
	checkpointDue := time.Since(p.checkpointedAt) >= WebhookCheckpoint
	if p.listed && version == p.listedVersion && !checkpointDue {
		return nil
	}
	if err := p.reconcile(ctx); err != nil {
		return err
	}
	p.listed, p.listedVersion = true, version
	if !checkpointDue {
		return nil
	}
	p.checkpointedAt = time.Now()
	return p.saveCheckpoint(ctx)
}

// reconcile starts a delivery for each enabled webhook, and stops the others.
func (p *partition) reconcile(ctx context.Context) error {
	enabled, err := p.service.enabledWebhooks(ctx, p.lease.Partition)
	if err != nil {
		return err
	}
	p.lease.Stop(func(key string) bool { return enabled[key] == nil })
	maps.DeleteFunc(p.webhooks, func(key string, _ *tracked) bool { return enabled[key] == nil })
	if len(enabled) == 0 {
		return nil
	}
	saved, err := p.service.readCheckpoint(ctx, p.lease.Partition)
	if err != nil {
		return err
	}
	for key, record := range enabled {
		w := p.webhooks[key]
		if w == nil {
			w = new(tracked)
			p.webhooks[key] = w
		}
		w.stored, w.id = progressOf(record), checkpointIDOf(record)
		saved.apply(record)
		w.reached.CompareAndSwap(nil, new(progressOf(record)))
		p.lease.Go(ctx, key, func(ctx context.Context) {
			p.service.deliver(ctx, p.lease.Partition, key, record, func(reached progress) { w.reached.Store(&reached) })
			// deliver returns early if the webhook can never be delivered. Keep the task until it is
			// stopped, or the delivery would be started again and again.
			<-ctx.Done()
		})
	}
	return nil
}

// saveCheckpoint stores the progress of each webhook that is ahead of its own record.
func (p *partition) saveCheckpoint(ctx context.Context) error {
	c := checkpoint{}
	for _, w := range p.webhooks {
		if reached := *w.reached.Load(); reached.cursor != w.stored.cursor {
			c[w.id] = reached
		}
	}
	return p.service.writeCheckpoint(ctx, p.lease.Partition, c)
}

// saveFinalCheckpoint is for when the deliveries have stopped. It reads their records again first,
// because an entry applies only to the cursor that a record has now.
func (p *partition) saveFinalCheckpoint(ctx context.Context) error {
	enabled, err := p.service.enabledWebhooks(ctx, p.lease.Partition)
	if err != nil {
		return err
	}
	for key, w := range p.webhooks {
		if record := enabled[key]; record != nil {
			w.stored, w.id = progressOf(record), checkpointIDOf(record)
		}
	}
	return p.saveCheckpoint(ctx)
}

// enabledWebhooks returns a partition's webhooks that are not disabled, by their keys in the store.
// It leaves out any record whose MAC is wrong.
func (s *Service) enabledWebhooks(ctx context.Context, p store.Partition) (map[string]*recordv1.Webhook, error) {
	enabled := map[string]*recordv1.Webhook{}
	all := store.Range{Prefix: recordPrefix, Limit: paging.PageSize}
	for stored, err := range store.All(ctx, s.config.Store, p, all) {
		if err != nil {
			return nil, err
		}
		if record, err := s.decode(stored.Key, stored.Value); err == nil && record.GetWebhook().GetState() != disabled {
			enabled[stored.Key] = record
		}
	}
	return enabled, nil
}
