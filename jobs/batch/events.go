package batch

import (
	"context"
	"maps"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// event describes a batch well enough for a webhook's receiver to act without reading the batch.
func (h header) event(eventType, actor string) *apiv1.Event {
	b, c := h.batch(), h.counts()
	details := map[string]string{
		"batch_id": h.id, "state": h.state().String(), "reason": b.GetStateReason(), "type": b.GetType(),
		"idempotency_key": b.GetIdempotencyKey(), "ordered_by": b.GetOrderedBy(), "retry_of": b.GetRetryOf(),
		"servers": abridge(b.GetServers()),
	}
	if b.GetRetryOf() != "" {
		details["first_batch_id"] = h.record.GetFirstId()
	}
	if h.state() == stopping {
		details["ending"] = h.record.GetEnding().String()
	}
	maps.DeleteFunc(details, func(_, value string) bool { return value == "" })
	details["selector"] = b.GetSelector()
	for name, n := range map[string]uint32{
		"total": c.GetTotal(), "pending": c.GetPending(), "running": c.GetRunning(), "succeeded": c.GetSucceeded(),
		"failed": c.GetFailed(), "offline": c.GetOffline(), "silent": c.GetSilent(), "unknown": c.GetUnknown(),
		"cancelled": c.GetCancelled(), "skipped": c.GetSkipped(), "wave": b.GetWave(),
	} {
		details[name] = strconv.Itoa(int(n))
	}
	maps.Copy(details, engine.MetadataDetails(b.GetMetadata()))
	return &apiv1.Event{Type: eventType, TenantId: h.tenant, Actor: actor, Details: details}
}

// appendChange adds the event for a batch's new state to the commit that changes the state.
func (s *Service) appendChange(
	ctx context.Context, tx *store.Txn, h header, previous apiv1.BatchState, actor string,
) error {
	event := h.event(audit.BatchStateChanged, actor)
	event.Details["previous"] = previous.String()
	failure, err := s.firstFailure(ctx, tx, h)
	if err != nil {
		return err
	}
	if failure != nil {
		event.Details["failed_server_id"] = failure.GetServerId()
		event.Details["failed_server_name"] = failure.GetName()
		event.Details["error"] = failure.GetReason()
	}
	audit.Append(tx, event)
	return nil
}

// firstFailure returns the first target that has failed or could not be reached, or nil. It reads through the
// transaction, which may hold that target's outcome.
func (s *Service) firstFailure(ctx context.Context, tx *store.Txn, h header) (*apiv1.BatchTarget, error) {
	at := h.progress()
	rest := store.Range{Prefix: h.targetSet().prefix(), Limit: s.chunk}
	for more := at.Failed+at.Unreachable > 0; more; {
		records, err := tx.Scan(ctx, rest)
		if err != nil {
			return nil, err
		}
		for _, r := range records {
			rest.After = r.Key
			t := new(recordv1.BatchTarget)
			if macrecord.Decode(s.Keys, r.Key, r.Value, t) != nil {
				continue // A forged target must not keep its batch from being cancelled.
			}
			switch t.GetTarget().GetState() {
			case targetFailed, targetOffline, targetSilent, targetUnknown:
				return t.GetTarget(), nil
			}
		}
		more = len(records) == rest.Limit
	}
	return nil, nil
}

// abridge joins the first EventServers of a batch's names and patterns.
func abridge(servers []string) string {
	if len(servers) > EventServers {
		return strings.Join(servers[:EventServers], ",") + ",…"
	}
	return strings.Join(servers, ",")
}
