package engine

import (
	"maps"
	"slices"
	"strconv"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// metadataDetail begins the name of each detail that holds a pair of a job's metadata.
const metadataDetail = "metadata."

// RolloutAuthor is the key for who started a job's roll-out, both in the job's metadata and in its events.
const RolloutAuthor = "rollout_ordered_by"

// appendEvent adds one of a job's events to the commit. previous is the state that the job was in.
func (t *txn) appendEvent(e *entry, cause string, previous apiv1.JobState, l lifecycle.Entry) {
	job := e.GetJob()
	event := &apiv1.Event{
		Type: l.Type, Time: timestamppb.New(t.now), Actor: audit.ActorOf(l.Type, cause), JobState: l.State,
		TenantId: job.GetTenantId(), ServerId: job.GetServerId(), JobId: e.id, TraceId: job.GetTraceId(),
		Details: l.Details,
	}
	hasOutcome := jobs.Ended(l.State) &&
		(!audit.LeavesState(l.Type) || l.Type == audit.JobContradicted || l.Type == audit.JobDropped)
	if hasOutcome {
		event.Details = outcomeDetails(job, t.agent.GetAgent().GetName(), previous)
		maps.Copy(event.Details, l.Details)
	}
	if id := job.GetOwner().GetRolloutId(); id != "" && (hasOutcome || l.Type == audit.JobEnqueued) {
		event.Details["rollout_id"] = id
		event.Details[RolloutAuthor] = job.GetMetadata()[RolloutAuthor]
	}
	audit.Append(t.tx, event)
}

// outcomeDetails says enough about a job that has ended for a webhook's receiver to act without reading the job.
func outcomeDetails(job *apiv1.Job, serverName string, previous apiv1.JobState) map[string]string {
	details := make(map[string]string, 8+len(job.GetMetadata()))
	add := func(name, value string) {
		if value != "" {
			details[name] = value
		}
	}
	add("type", job.GetType())
	add("idempotency_key", job.GetIdempotencyKey())
	add("server_name", serverName)
	if previous != apiv1.JobState_JOB_STATE_UNSPECIFIED {
		add("previous", previous.String())
	}
	if owner := job.GetOwner(); owner != nil {
		add("owner_kind", owner.GetKind().String())
		add("owner_id", owner.GetId())
	}
	if jobs.NeedsReview(job) {
		add("contradicted", "true")
	}
	addMetadata(details, job.GetMetadata())
	return details
}

// addMetadata adds the pairs that fit EventMetadataBytes, in the order of their keys, and counts the others.
func addMetadata(details, metadata map[string]string) {
	room, omitted := EventMetadataBytes, 0
	for _, key := range slices.Sorted(maps.Keys(metadata)) {
		size := len(metadataDetail) + len(key) + len(metadata[key])
		if size > room {
			omitted++
			continue
		}
		room -= size
		details[metadataDetail+key] = metadata[key]
	}
	if omitted > 0 {
		details["metadata_omitted"] = strconv.Itoa(omitted)
	}
}
