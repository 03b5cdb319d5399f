package webhook

import (
	"context"
	"errors"
	"log/slog"
	"net/url"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// A position is stored this often while events flow, which bounds what a crash
	// repeats, and this often while the cursor only passes events of no interest.
	busySave, idleSave = time.Second, time.Minute
	// lastSave is how long a delivery that is stopping may spend on that.
	lastSave = 2 * time.Second

	active   = apiv1.WebhookState_WEBHOOK_STATE_ACTIVE
	failing  = apiv1.WebhookState_WEBHOOK_STATE_FAILING
	disabled = apiv1.WebhookState_WEBHOOK_STATE_DISABLED
)

// Run delivers the webhooks of the partitions that this gateway owns, until ctx ends.
// While two gateways both own a partition, its receivers may get an event twice.
func (s *Service) Run(ctx context.Context) error {
	return s.config.Cluster.RunWorker(ctx, cluster.Worker{
		Name: "webhooks", Interval: s.rescanInterval, Topics: []string{changedTopic}, Round: s.reconcileDeliveries,
	})
}

// reconcileDeliveries starts a delivery for each enabled webhook of a partition, and stops the others.
func (s *Service) reconcileDeliveries(ctx context.Context, l *cluster.Lease) error {
	enabled, err := s.enabledWebhooks(ctx, l.Partition)
	if err != nil {
		return err
	}
	l.Stop(func(key string) bool { return enabled[key] == nil })
	for key, record := range enabled {
		l.Go(ctx, key, func(ctx context.Context) {
			s.deliver(ctx, l.Partition, key, record)
			// deliver returns early if the webhook can never be delivered. Keep the task until it is
			// stopped, or every round would start the delivery again.
			<-ctx.Done()
		})
	}
	return nil
}

// enabledWebhooks returns a partition's webhooks that are not disabled, by their keys in the store.
// It leaves out any record whose MAC is wrong.
func (s *Service) enabledWebhooks(ctx context.Context, p store.Partition) (map[string]*recordv1.Webhook, error) {
	enabled := map[string]*recordv1.Webhook{}
	for stored, err := range store.All(ctx, s.config.Store, p, store.Range{Prefix: recordPrefix, Limit: paging.PageSize}) {
		if err != nil {
			return nil, err
		}
		if record, err := s.open(stored.Key, stored.Value); err == nil && record.GetWebhook().GetState() != disabled {
			enabled[stored.Key] = record
		}
	}
	return enabled, nil
}

// delivery is one webhook's way through the log. Its record is ahead of the store's.
type delivery struct {
	*Service
	partition store.Partition
	key       string
	record    *recordv1.Webhook
	webhook   *apiv1.Webhook
	sender    *sender
	log       *slog.Logger
	// moved is set if the cursor has changed since savedAt, and news if more has.
	moved, news bool
	savedAt     time.Time
}

func (s *Service) deliver(ctx context.Context, p store.Partition, key string, record *recordv1.Webhook) {
	w := record.GetWebhook()
	d := &delivery{
		Service: s, partition: p, key: key, record: record, webhook: w, savedAt: time.Now(),
		log: s.config.Logger.With("webhook_id", w.GetId(), "tenant_id", w.GetTenantId()),
	}
	address, urlErr := s.config.Keys.Decrypt(record.GetSealedUrl(), []byte(key))
	signingKey, keyErr := s.config.Keys.Decrypt(record.GetSealedKey(), []byte(key))
	target, parseErr := url.Parse(string(address))
	if urlErr != nil || keyErr != nil || parseErr != nil {
		d.log.Error("a webhook's URL or secret cannot be read; delete it and create another", "error", errors.Join(urlErr, keyErr))
		return
	}
	d.sender = newSender(target, signingKey, s.config.AllowNetworks)
	defer d.sender.client.CloseIdleConnections()
	filter := audit.Filter{TenantID: w.GetTenantId(), Types: w.GetTypes()}
	if len(filter.Types) == 0 {
		filter.Allow = isOutcome
	}
	for w.GetState() != disabled {
		err := s.config.Reader.Follow(ctx, filter, w.GetCursor(), func(events []*apiv1.Event, next string, more bool) error {
			return d.page(ctx, events, next, more)
		})
		if fault.Is(err, fault.Expired) || fault.Is(err, fault.Conflict) {
			d.repair(ctx, err)
		}
		if backoff.Sleep(ctx, s.retry.First) != nil {
			break
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastSave)
	defer cancel()
	d.save(ctx, true)
}

// isOutcome selects what a webhook gets by default: how jobs end, and how batches and
// agents change.
func isOutcome(e *apiv1.Event) bool {
	switch e.GetType() {
	case audit.BatchStateChanged, audit.AgentStateChanged:
		return true
	case audit.CommandLog, audit.CommandProgress, audit.JobCancelRequested:
		return false
	}
	return jobs.Ended(e.GetJobState())
}

func (d *delivery) page(ctx context.Context, events []*apiv1.Event, next string, more bool) error {
	readAt := timestamppb.Now()
	for _, e := range events {
		if err := d.post(ctx, e); err != nil {
			return err
		}
		d.webhook.Cursor, d.record.CursorTime = e.GetCursor(), e.GetTime()
		d.save(ctx, false)
	}
	d.moved = d.moved || d.webhook.Cursor != next
	if d.webhook.Cursor = next; !more {
		d.record.CursorTime = readAt
	}
	d.save(ctx, false)
	return nil
}

// post tries until the receiver accepts the event, or says that it never will.
func (d *delivery) post(ctx context.Context, e *apiv1.Event) error {
	w, id := d.webhook, messageID(e)
	body, err := payload(e)
	if err != nil {
		// Only a writer other than a gateway can log one, and it must not stop the rest.
		d.log.Error("an event cannot be put into JSON, and is not sent", "partition", e.GetPartition(), "seq", e.GetSeq(), "error", err)
		return nil
	}
	for {
		if w.NextTryAt != nil && backoff.Sleep(ctx, min(time.Until(w.NextTryAt.AsTime()), WebhookRetryAfter)) != nil {
			return ctx.Err()
		}
		err := d.sender.send(ctx, id, body)
		if err == nil {
			w.State, w.Failures, w.LastError, w.NextTryAt = active, 0, "", nil
			w.Delivered, w.LastDeliveredAt, d.news = w.Delivered+1, timestamppb.Now(), true
			return nil
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if w.LastError == "" {
			d.log.Warn("a webhook's receiver is failing; its events wait for it", "error", err)
		}
		w.State, w.Failures, w.LastError = failing, w.Failures+1, err.Error()
		w.NextTryAt = timestamppb.New(time.Now().Add(max(d.retry.Delay(int(w.Failures)), fault.From(err).RetryAfter())))
		if errors.Is(err, errGone) {
			w.State, w.NextTryAt = disabled, nil
		}
		d.news = true
		if d.save(ctx, true); w.State == disabled {
			return err
		}
	}
}

// repair moves a cursor that the log can no longer serve. After the store has gone
// back, it prefers to repeat some events to missing one.
func (d *delivery) repair(ctx context.Context, cause error) {
	since := d.record.GetCursorTime().AsTime().Add(-wirelimit.ClockSkew)
	if created := d.webhook.GetCreatedAt().AsTime(); since.Before(created) {
		since = created
	}
	cursor, gap, err := d.config.Reader.Repair(ctx, d.webhook.GetCursor(), since)
	if err != nil {
		return // the next read fails in the same way, and comes here again
	}
	if d.webhook.Cursor, d.news = cursor, true; gap {
		d.webhook.GapAt = timestamppb.Now()
	}
	d.log.Warn("a webhook lost its place in the log, and goes on from the nearest", "may_have_missed_events", gap, "cause", cause)
	d.save(ctx, true)
}

// save stores the progress if it is time to. A failure only means repeats after a
// crash, so delivery goes on. Whatever another gateway stored is replaced: each
// cursor is behind only what was delivered.
func (d *delivery) save(ctx context.Context, now bool) {
	age := time.Since(d.savedAt)
	if due := d.news && (now || age >= busySave) || d.moved && (now || age >= idleSave); !due {
		return
	}
	err := store.Update(ctx, d.config.Store, d.partition, func(tx *store.Txn) error {
		value, found, err := tx.Get(ctx, d.key)
		if !found || err != nil {
			return err
		}
		stored, err := d.open(d.key, value)
		if err != nil || stored.GetWebhook().GetState() == disabled {
			return err
		}
		return macrecord.Save(d.config.Keys, tx, d.key, d.record)
	})
	if d.savedAt = time.Now(); err == nil {
		d.moved, d.news = false, false
	}
}
