package console

import (
	"cmp"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/paging"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// recently is how long a halted batch or a rolled-back roll-out stays on the list.
	recently = 24 * time.Hour
	// stuckShown is how many entries of each kind the list shows.
	stuckShown = 4
)

// stuck is the fleet page's "Needs attention" list: what is wrong on servers, and work that waits for an
// operator or that ended badly.
type stuck struct {
	Problems []*apiv1.Problem
	Jobs     []*apiv1.ExplainJobResponse
	Batches  []*apiv1.Batch
	Rollouts []*apiv1.Rollout
	// Names maps the server ID of each job to its agent's name.
	Names map[string]string
	// Chains has the retries of the batches that have any, by the batch's ID.
	Chains map[string]*chain
	// These count what was found but is not shown.
	MoreProblems, MoreJobs, MoreBatches, MoreRollouts int
	// Partly is set if only the newest jobs were searched.
	Partly bool
}

func (v *request) findStuck() (*stuck, error) {
	found := &stuck{Chains: map[string]*chain{}}
	problems, _, err := v.listProblems("", paging.PageSize)
	if err != nil {
		return nil, err
	}
	found.Problems, found.MoreProblems = first(stuckShown, problems)
	if err := v.addStuckJobs(found); err != nil {
		return nil, err
	}
	if err := v.addStoppedBatches(found); err != nil {
		return nil, err
	}
	return found, v.addStoppedRollouts(found)
}

func (v *request) addStuckJobs(found *stuck) error {
	var jobs []*apiv1.Job
	// Unknown jobs and contradicted ones are listed separately, so that many newer jobs cannot push them off the page.
	for _, states := range [][]apiv1.JobState{
		{apiv1.JobState_JOB_STATE_UNKNOWN},
		{apiv1.JobState_JOB_STATE_SUCCEEDED, apiv1.JobState_JOB_STATE_FAILED, apiv1.JobState_JOB_STATE_CANCELLED},
		{apiv1.JobState_JOB_STATE_QUEUED, apiv1.JobState_JOB_STATE_DISPATCHED, apiv1.JobState_JOB_STATE_ACCEPTED},
	} {
		page, err := v.jobs.ListJobs(v.ctx, &apiv1.ListJobsRequest{NeedsAttention: true, States: states, PageSize: paging.PageSize})
		if err != nil {
			return err
		}
		jobs = append(jobs, page.GetJobs()...)
		found.Partly = found.Partly || page.GetNextPageToken() != ""
	}
	// A job that is merely late may still start by itself, so it comes after the others.
	rank := func(job *apiv1.Job) int {
		if job.GetAttentionReason() == apiv1.AttentionReason_ATTENTION_REASON_NOT_STARTED {
			return 1
		}
		return 0
	}
	slices.SortFunc(jobs, func(a, b *apiv1.Job) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), a.GetCreatedAt().AsTime().Compare(b.GetCreatedAt().AsTime()))
	})
	jobs, found.MoreJobs = first(stuckShown, jobs)
	found.Names = v.names(serversOf(jobs))
	for _, job := range jobs {
		explained, err := v.jobs.ExplainJob(v.ctx, &apiv1.ExplainJobRequest{Id: job.GetId()})
		if err != nil {
			return err
		}
		found.Jobs = append(found.Jobs, explained)
	}
	return nil
}

func (v *request) addStoppedBatches(found *stuck) error {
	page, err := v.batches.ListBatches(v.ctx, &apiv1.ListBatchesRequest{PageSize: paging.PageSize, States: []apiv1.BatchState{
		apiv1.BatchState_BATCH_STATE_PAUSED, apiv1.BatchState_BATCH_STATE_STOPPING, apiv1.BatchState_BATCH_STATE_HALTED,
	}})
	if err != nil {
		return err
	}
	inChain := map[string]bool{} // The newest batch is listed first, and stands for its whole chain.
	for _, b := range page.GetBatches() {
		if inChain[b.GetId()] || b.GetFinishedAt() != nil && time.Since(b.GetFinishedAt().AsTime()) >= recently {
			continue
		}
		if b.GetRetryOf()+b.GetRetriedBy() != "" && len(found.Chains) < ConsoleChains {
			c, err := v.chainOf(b)
			if err == nil && !c.Finished {
				err = v.countExactly(c)
			}
			if err != nil {
				return err
			}
			found.Chains[b.GetId()] = c
			for _, each := range c.Batches {
				inChain[each.GetId()] = true
			}
			if c.Finished || c.Latest().GetState() == apiv1.BatchState_BATCH_STATE_RUNNING {
				continue
			}
		}
		found.Batches = append(found.Batches, b)
	}
	found.Batches, found.MoreBatches = firstFew(found.Batches)
	return nil
}

func (v *request) addStoppedRollouts(found *stuck) error {
	page, err := v.rollouts.ListRollouts(v.ctx, &apiv1.ListRolloutsRequest{PageSize: paging.PageSize})
	if err != nil {
		return err
	}
	hasNewer := map[string]bool{} // by name; the newest roll-out is listed first
	for _, r := range page.GetRollouts() {
		justRolledBack := r.GetState() == apiv1.RolloutState_ROLLOUT_STATE_ROLLED_BACK &&
			time.Since(r.GetFinishedAt().AsTime()) < recently && !hasNewer[r.GetName()]
		if justRolledBack || r.GetCounts().GetNotRestored() > 0 || r.GetState() == apiv1.RolloutState_ROLLOUT_STATE_PAUSED {
			found.Rollouts = append(found.Rollouts, r)
		}
		hasNewer[r.GetName()] = true
	}
	slices.SortStableFunc(found.Rollouts, func(a, b *apiv1.Rollout) int {
		return cmp.Compare(b.GetCounts().GetNotRestored(), a.GetCounts().GetNotRestored())
	})
	found.Rollouts, found.MoreRollouts = firstFew(found.Rollouts)
	return nil
}

// firstFew picks the batches or roll-outs to show, and counts the rest. Those that have not
// ended come first, because they are waiting for an operator.
func firstFew[T interface{ GetFinishedAt() *timestamppb.Timestamp }](all []T) (shown []T, more int) {
	ended := func(x T) int64 { return min(x.GetFinishedAt().GetSeconds(), 1) }
	slices.SortStableFunc(all, func(a, b T) int { return cmp.Compare(ended(a), ended(b)) })
	return first(stuckShown, all)
}
