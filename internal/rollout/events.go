package rollout

import (
	"context"
	"maps"
	"strconv"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Only the detail "error" may quote an agent. The engine withholds it from keys with OwnOutputOnly.

// statusEvents has the audit event for each status that ends an attempt.
var statusEvents = map[Status]string{Applied: audit.ItemApplied, Failed: audit.ItemFailed}

// log adds an event about the item.
func (e *edit) log(eventType string, details map[string]string) {
	details["name"], details["kind"] = e.item.GetName(), e.item.GetKind()
	audit.Append(e.tx, &apiv1.Event{Type: eventType, TenantId: e.tenant, Actor: e.actor, Details: details})
}

// rolloutDetails are the details of every event about a roll-out.
func rolloutDetails(r *apiv1.Rollout) map[string]string {
	return map[string]string{
		"name": r.GetName(), "kind": r.GetKind(), "rollout_id": r.GetId(), "ordered_by": r.GetOrderedBy(),
		"state": r.GetState().String(), "reason": r.GetStateReason(), "selector": r.GetTo().GetSelector(),
		"from_version": r.GetFrom().GetVersion(), "to_version": r.GetTo().GetVersion(),
	}
}

// progressDetails are rolloutDetails with the counts.
func progressDetails(r *apiv1.Rollout) map[string]string {
	details, c := rolloutDetails(r), fullCounts(r)
	for name, n := range map[string]uint32{
		"total": c.GetTotal(), "pending": c.GetPending(), "running": c.GetRunning(), "succeeded": c.GetSucceeded(),
		"failed": c.GetFailed(), "silent": c.GetSilent(), "offline": c.GetOffline(), "cancelled": c.GetCancelled(),
		"skipped": c.GetSkipped(), "not_restored": c.GetNotRestored(),
	} {
		details[name] = strconv.FormatUint(uint64(n), 10)
	}
	return details
}

func (e *edit) logStateChange(previous apiv1.RolloutState) {
	details := progressDetails(e.rollout)
	details["previous_state"] = previous.String()
	if failures := e.rollout.GetFailures(); len(failures) > 0 {
		details["failed_server_id"] = failures[0].GetServerId()
		details["failed_server_name"] = failures[0].GetName()
		details["error"] = failures[0].GetReason()
	}
	e.log(audit.RolloutStateChanged, details)
}

// logStatuses adds an event for each of a server's changed statuses that ends an attempt. It reads
// nothing if there is no such status.
func (s *Service) logStatuses(ctx context.Context, tx *store.Txn, server fleet.Server, changed []*recordv1.Holding) error {
	var c *catalog
	var agent *recordv1.Agent
	for _, h := range changed {
		eventType := statusEvents[Status(h.GetStatus())]
		if eventType == "" {
			continue
		}
		if c == nil {
			var err error
			if agent, err = s.Fleet.Record(ctx, server.TenantID, server.ID); err != nil && !fault.Is(err, fault.NotFound) {
				return err
			}
			if c, err = s.catalog(ctx, server.TenantID); err != nil {
				return err
			}
		}
		details := map[string]string{"kind": h.GetKind(), "path": h.GetName(), "server_name": agent.GetAgent().GetName()}
		maps.Copy(details, c.describe(h, agent.GetAgent()))
		if eventType == audit.ItemFailed {
			details["error"] = h.GetMessage()
		}
		audit.Append(tx, &apiv1.Event{
			Type: eventType, TenantId: server.TenantID, ServerId: server.ID, Actor: audit.ByGateway, Details: details,
		})
	}
	return nil
}

// describe returns the details that say which version a status is about. It returns none if the agent
// should not have that version.
func (c *catalog) describe(h *recordv1.Holding, a *apiv1.Agent) map[string]string {
	o := c.winner(slotOf(Kind(h.GetKind()), h.GetName()), a, fleet.Labels(a), nil)
	if o == nil || o.tag() != Tag(h.GetTag()) {
		return nil
	}
	return map[string]string{"name": o.of.GetName(), "version": o.Version, "rollout_id": o.rolloutID()}
}
