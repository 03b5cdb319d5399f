package batch

import (
	"maps"
	"strconv"
	"strings"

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

// abridge joins the first EventServers of a batch's names and patterns.
func abridge(servers []string) string {
	if len(servers) > EventServers {
		return strings.Join(servers[:EventServers], ",") + ",…"
	}
	return strings.Join(servers, ",")
}
