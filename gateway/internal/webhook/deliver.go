package webhook

import (
	"context"
	"errors"
	"log/slog"
	"net/url"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// busySaveInterval is how often progress is stored while events are being delivered. It bounds
	// how many events are repeated after a crash.
	busySaveInterval = time.Second
	// finalSaveTimeout is how long a delivery that is stopping may take to store its progress.
	finalSaveTimeout = 2 * time.Second

	active   = apiv1.WebhookState_WEBHOOK_STATE_ACTIVE
	failing  = apiv1.WebhookState_WEBHOOK_STATE_FAILING
	disabled = apiv1.WebhookState_WEBHOOK_STATE_DISABLED
)

// delivery follows the event log for one webhook. Its record may be newer than the stored one.
type delivery struct {
	*Service
	partition store.Partition
	key       string
	record    *recordv1.Webhook
	webhook   *apiv1.Webhook
	sender    *sender
	log       *slog.Logger
	// report passes the delivery's progress to the partition's checkpoint.
	report func(progress)
	// statusChanged is set if there has been a delivery, a failure or a repair since the last save.
	statusChanged bool
	savedAt       time.Time
}

// deliver posts a webhook's events until ctx ends or the receiver disables the webhook.
func (s *Service) deliver(
	ctx context.Context, p store.Partition, key string, record *recordv1.Webhook, report func(progress),
) {
	w := record.GetWebhook()
	d := &delivery{
		Service: s, partition: p, key: key, record: record, webhook: w, report: report, savedAt: time.Now(),
		log: s.config.Logger.With("webhook_id", w.GetId(), "tenant_id", w.GetTenantId()),
	}
	address, urlErr := s.config.Keys.Decrypt(record.GetSealedUrl(), []byte(key))
	signingKey, keyErr := s.config.Keys.Decrypt(record.GetSealedKey(), []byte(key))
	target, parseErr := url.Parse(string(address))
	if urlErr != nil || keyErr != nil || parseErr != nil {
		d.log.Error("a webhook's URL or secret cannot be read; delete it and create another",
			"error", errors.Join(urlErr, keyErr))
		return
	}
	d.sender = newSender(target, signingKey, s.config.AllowNetworks)
	defer d.sender.client.CloseIdleConnections()
	filter := audit.Filter{TenantID: w.GetTenantId(), Types: w.GetTypes()}
	if len(filter.Types) == 0 {
		filter.Allow = isOutcome
	}
	for w.GetState() != disabled {
		err := s.config.Tailer.Follow(ctx, filter, w.GetCursor(), func(page audit.Page) error {
			return d.postPage(ctx, page)
		})
		if fault.Is(err, fault.Expired) || fault.Is(err, fault.Conflict) {
			d.repairCursor(ctx, err)
		}
		if backoff.Sleep(ctx, s.retry.First) != nil {
			break
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), finalSaveTimeout)
	defer cancel()
	d.save(ctx, true)
}

// isOutcome selects what a webhook gets by default: how jobs end or are contradicted, how batches
// and agents change, and the problems on servers.
func isOutcome(e *apiv1.Event) bool {
	switch e.GetType() {
	case audit.BatchStateChanged, audit.AgentStateChanged, audit.JobContradicted,
		audit.AgentRenamed, audit.ProblemStarted, audit.ProblemCleared:
		return true
	case audit.CommandLog, audit.CommandProgress, audit.JobCancelRequested:
		return false
	}
	return jobs.Ended(e.GetJobState())
}

// postPage posts one page of the log in order, and moves the cursor past it.
func (d *delivery) postPage(ctx context.Context, page audit.Page) error {
	readAt := timestamppb.Now()
	if d.webhook.GetOwnOutputOnly() && len(page.Events) > 0 {
		if err := d.config.Withhold(ctx, access.OwnOutputReader(d.webhook.GetCreatedBy()), page.Events); err != nil {
			return err
		}
	}
	for _, e := range page.Events {
		if err := d.post(ctx, e); err != nil {
			return err
		}
		d.webhook.Cursor = e.GetCursor()
		d.record.CursorTime = e.GetTime()
		d.save(ctx, false)
	}
	d.webhook.Cursor = page.Next
	if !page.More {
		d.record.CursorTime = readAt
	}
	d.save(ctx, false)
	return nil
}

// post tries until the receiver accepts the event, or says that it never will.
func (d *delivery) post(ctx context.Context, e *apiv1.Event) error {
	w := d.webhook
	body, err := payload(e)
	if err != nil {
		// No gateway writes such an event. It is skipped, so that it cannot block the later ones.
		d.log.Error("an event cannot be put into JSON, and is not sent",
			"partition", e.GetPartition(), "seq", e.GetSeq(), "error", err)
		return nil
	}
	for {
		if w.NextTryAt != nil {
			if err := backoff.Sleep(ctx, min(time.Until(w.NextTryAt.AsTime()), WebhookRetryAfter)); err != nil {
				return err
			}
		}
		err := d.sender.send(ctx, messageID(e), body)
		if err == nil {
			d.recordSuccess()
			return nil
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		d.recordFailure(err)
		d.save(ctx, true)
		if w.State == disabled {
			return err
		}
	}
}

func (d *delivery) recordSuccess() {
	w := d.webhook
	w.State = active
	w.Failures = 0
	w.LastError = ""
	w.NextTryAt = nil
	w.Delivered++
	w.LastDeliveredAt = timestamppb.Now()
	d.statusChanged = true
}

func (d *delivery) recordFailure(err error) {
	w := d.webhook
	if w.LastError == "" {
		d.log.Warn("a webhook's receiver is failing; its events wait for it", "error", err)
	}
	w.Failures++
	w.LastError = err.Error()
	d.statusChanged = true
	if errors.Is(err, errGone) {
		w.State = disabled
		w.NextTryAt = nil
		return
	}
	wait := max(d.retry.Delay(int(w.Failures)), fault.From(err).RetryAfter())
	w.State = failing
	w.NextTryAt = timestamppb.New(time.Now().Add(wait))
}

// repairCursor moves a cursor that the log cannot serve, because its events have expired or the
// store was restored to an earlier state. It prefers repeating events to missing one.
func (d *delivery) repairCursor(ctx context.Context, cause error) {
	since := d.record.GetCursorTime().AsTime().Add(-wirelimit.ClockSkew)
	if created := d.webhook.GetCreatedAt().AsTime(); since.Before(created) {
		since = created
	}
	cursor, gap, err := d.config.Reader.Repair(ctx, d.webhook.GetCursor(), since)
	if err != nil {
		return // The next read fails in the same way, and the repair is tried again.
	}
	d.webhook.Cursor = cursor
	d.statusChanged = true
	if gap {
		d.webhook.GapAt = timestamppb.Now()
	}
	d.log.Warn("a webhook's cursor is not in the event log, so delivery continues from the nearest event",
		"may_have_missed_events", gap, "cause", cause)
	d.save(ctx, true)
}

// save reports the delivery's progress for the next checkpoint. If the webhook's status has changed, it
// also stores the webhook's own record: when that is due, or at once if force is set. A failed save
// only means that events are repeated after a crash, so delivery continues. It is safe to replace
// what another gateway has stored, because no cursor ever passes an event that was not delivered.
func (d *delivery) save(ctx context.Context, force bool) {
	d.report(progressOf(d.record))
	if !d.statusChanged || !force && time.Since(d.savedAt) < busySaveInterval {
		return
	}
	err := store.Update(ctx, d.config.Store, d.partition, func(tx *store.Txn) error {
		value, found, err := tx.Get(ctx, d.key)
		if !found || err != nil {
			return err
		}
		stored, err := d.decode(d.key, value)
		if err != nil || stored.GetWebhook().GetState() == disabled {
			return err
		}
		// A rotation may have encrypted these again since the delivery began.
		d.record.SealedUrl = stored.GetSealedUrl()
		d.record.SealedKey = stored.GetSealedKey()
		return macrecord.Save(d.config.Keys, tx, d.key, d.record)
	})
	d.savedAt = time.Now()
	if err == nil {
		d.statusChanged = false
	}
}
