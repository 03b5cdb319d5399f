package webhook

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/url"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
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
func (s *Service) Run(ctx context.Context) error {
	var deliveries sync.WaitGroup
	defer deliveries.Wait()
	changed := make(chan struct{}, 1)
	var running [store.Partitions]map[string]context.CancelFunc
	for p := range store.Partition(store.Partitions) {
		running[p] = map[string]context.CancelFunc{}
		defer s.config.Store.Subscribe(p, changedTopic, func(store.Wake) {
			select {
			case changed <- struct{}{}:
			default:
			}
		})()
	}
	sweep := time.NewTicker(s.sweep)
	defer sweep.Stop()
	for {
		for p := range store.Partition(store.Partitions) {
			due, err := s.due(ctx, p)
			if err != nil {
				continue // the store is away, and /readyz says so
			}
			for key, stop := range running[p] {
				if due[key] == nil {
					stop()
					delete(running[p], key)
				}
			}
			for key, record := range due {
				if running[p][key] == nil {
					ctx, stop := context.WithCancel(ctx)
					running[p][key] = stop
					deliveries.Go(func() { s.deliver(ctx, p, key, record) })
				}
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-changed:
		case <-sweep.C:
		}
	}
}

// due returns, by key, the webhooks of a partition that this gateway should deliver.
// A record that no gateway wrote is never one of them.
func (s *Service) due(ctx context.Context, p store.Partition) (map[string]*recordv1.Webhook, error) {
	if !s.config.Owns(p) {
		return nil, nil
	}
	due := map[string]*recordv1.Webhook{}
	for stored, err := range store.All(ctx, s.config.Store, p, store.Range{Prefix: recordPrefix, Limit: paging.PageSize}) {
		if err != nil {
			return nil, err
		}
		if record, err := s.open(stored.Key, stored.Value); err == nil && record.GetWebhook().GetState() != disabled {
			due[stored.Key] = record
		}
	}
	return due, nil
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
		if !sleep(ctx, s.firstWait) {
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
	return e.GetJobState() >= apiv1.JobState_JOB_STATE_SUCCEEDED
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
		if w.NextTryAt != nil && !sleep(ctx, min(time.Until(w.NextTryAt.AsTime()), WebhookRetryAfter)) {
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
		w.NextTryAt = timestamppb.New(time.Now().Add(max(d.backoff(w.Failures), fault.From(err).RetryAfter())))
		if errors.Is(err, errGone) {
			w.State, w.NextTryAt = disabled, nil
		}
		d.news = true
		if d.save(ctx, true); w.State == disabled {
			return err
		}
	}
}

func (s *Service) backoff(failures uint32) time.Duration {
	const doublings = 20 // more would only overflow
	wait := min(s.firstWait<<min(failures-1, doublings), WebhookBackoff)
	return wait - rand.N(wait/4+1)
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
		value, err = macrecord.Encode(d.config.Keys, d.key, d.record)
		tx.Put(d.key, value)
		return err
	})
	if d.savedAt = time.Now(); err == nil {
		d.moved, d.news = false, false
	}
}

// sleep reports whether the whole time passed.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
