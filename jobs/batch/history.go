package batch

import (
	"context"

	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// history is what the batches of a chain have done on one server.
type history struct {
	// outcome is unknown if the command may have run, or may be running still.
	outcome apiv1.TargetState
	// keyUsed says that the server's new signed order has the idempotency key of one of those batches' jobs.
	keyUsed bool
}

// histories returns the history of each server of a chain whose batches have all ended, by server ID.
func (s *Service) histories(ctx context.Context, c chain, orders map[string]signedOrder) (map[string]history, error) {
	histories := map[string]history{}
	for _, h := range c {
		for from, total := 0, h.plan().Total; from < total; from += s.chunk {
			targets, err := s.targets(ctx, h, from, min(from+s.chunk, total))
			if err != nil {
				return nil, err
			}
			// A target that was cancelled without a job may have got one from another gateway at that moment.
			ids := make([]string, len(targets))
			for i, t := range targets {
				ids[i] = h.jobID(t)
			}
			records, err := s.Jobs.States(ctx, ids)
			if err != nil {
				return nil, err
			}
			for i, t := range targets {
				job := records[i].GetJob()
				if !h.owns(job) {
					job = nil
				}
				serverID := t.GetTarget().GetServerId()
				past := histories[serverID]
				past.outcome = outcomeAfter(past.outcome, h.shown(t), job)
				past.keyUsed = past.keyUsed || orders[serverID].content.GetIdempotencyKey() == t.GetJobKey()
				histories[serverID] = past
			}
		}
	}
	return histories, nil
}

// outcomeAfter returns a server's outcome after one more batch. The later outcome counts, with two exceptions.
// A success is final, even if its result came after the next retry. And a batch that never started the command
// does not settle whether an earlier job ran it.
func outcomeAfter(earlier apiv1.TargetState, t *apiv1.BatchTarget, job *apiv1.Job) apiv1.TargetState {
	latest := presentOutcome(t.GetState(), job)
	started := job.GetStartedAt() != nil || job == nil && t.GetJobId() != "" && latest == targetFailed
	if earlier == targetSucceeded || earlier == targetUnknown && latest != targetSucceeded && !started {
		return earlier
	}
	return latest
}

// presentOutcome corrects a target's state by its job's present state, because a late result or an operator may
// have settled the job since. job is nil if the target had none, or if the job is past its retention.
func presentOutcome(state apiv1.TargetState, job *apiv1.Job) apiv1.TargetState {
	switch {
	case jobs.NeedsReview(job) && job.GetReportedState() == lifecycle.Succeeded:
		return targetSucceeded // Only a review can overrule the agent's own report of success.
	case jobs.NeedsReview(job):
		return targetUnknown
	case job.GetState() == lifecycle.Succeeded:
		return targetSucceeded
	case job == nil && state == targetSilent, job != nil && !jobs.Final(job.GetState()):
		return targetUnknown
	case job != nil && (state == targetUnknown || state == targetSucceeded):
		return targetFailed
	case job.GetState() == lifecycle.Failed && state == targetSilent:
		return targetFailed
	}
	return state
}
