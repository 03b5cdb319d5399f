package console

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/proto"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/gateway/internal/console/look"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type fleetView struct {
	frame
	Summary *apiv1.FleetSummary
	Map     look.Map
	// First and Last number the table's rows, and the others are its neighbours' pages.
	First, Last    int
	Previous, Next string
	// Stuck is nil until the stream brings it, so that the page does not wait for it.
	Stuck *stuck
}

func fleetPage(v *visit) (view, error) {
	page := &fleetView{frame: v.liveFrame("fleet", "Fleet", quick)}
	req := &apiv1.SummarizeFleetRequest{Selector: v.text("selector"), GroupBy: v.text("by"), PageSize: rowsPerPage}
	offset, err := v.number("page")
	if err != nil {
		return nil, err
	}
	req.Offset = uint32(offset)
	switch state := v.text("state"); state {
	case "online", look.Stale:
		req.States, req.Connected = []apiv1.AgentState{apiv1.AgentState_AGENT_STATE_ONLINE}, new(state == "online")
	default:
		if req.States, err = enums[apiv1.AgentState](v, "state", "AGENT_STATE_", apiv1.AgentState_value); err != nil {
			return nil, err
		}
	}
	if page.Summary, err = v.fleet.SummarizeFleet(v.ctx, req); err != nil {
		return orRefused(page, err)
	}
	page.Map = look.MapOf(page.Summary)
	page.First, page.Last = int(offset)+1, int(offset)+len(page.Summary.GetAgents())
	if offset > 0 {
		page.Previous = page.Here("page", strconv.Itoa(max(int(offset)-rowsPerPage, 0)))
	}
	if page.Last < int(page.Summary.GetMatched()) {
		page.Next = page.Here("page", strconv.Itoa(page.Last))
	}
	if v.memory == nil {
		return page, nil
	}
	if !v.memory.drawn.due(page.Summary, page.Map.Total) {
		page.unchanged = "live-map"
	}
	page.Stuck, err = v.memory.stuck.get("", v.findStuck)
	return page, err
}

// drawnMap is the map that a stream has sent last.
type drawnMap struct {
	of *apiv1.FleetSummary
	at time.Time
}

// due reports whether to draw the map again: if it has changed, and is small or
// has had a rest.
func (d *drawnMap) due(s *apiv1.FleetSummary, agents uint32) bool {
	now := &apiv1.FleetSummary{GroupBy: s.GetGroupBy(), Groups: s.GetGroups()}
	if agents > fleet.FleetNames && time.Since(d.at) < steady || d.of != nil && proto.Equal(d.of, now) {
		return false
	}
	*d = drawnMap{now, time.Now()}
	return true
}

const (
	// stuckAfter is how long a job waits before it is worth a look.
	stuckAfter = time.Minute
	// recently is how long a halt or a roll-back stays worth one.
	recently = 24 * time.Hour
	// stuckShown is for each kind.
	stuckShown = 4
)

// stuck is the work that will not move, or did not end well, without somebody.
type stuck struct {
	Jobs     []*apiv1.ExplainJobResponse
	Names    map[string]string
	MoreJobs int
	// Partly is set if there are older jobs than were looked at.
	Partly   bool
	Batches  []*apiv1.Batch
	Rollouts []*apiv1.Rollout
	// These count the ones that are not shown.
	MoreBatches, MoreRollouts int
}

// firstFew keeps the ones to show. Those that have not ended go first, since they
// are waiting for somebody.
func firstFew[T interface{ GetFinishedAt() *timestamppb.Timestamp }](all []T) (shown []T, more int) {
	ended := func(x T) int64 { return min(x.GetFinishedAt().GetSeconds(), 1) }
	slices.SortStableFunc(all, func(a, b T) int { return cmp.Compare(ended(a), ended(b)) })
	more = max(len(all)-stuckShown, 0)
	return all[:len(all)-more], more
}

func (v *visit) findStuck() (*stuck, error) {
	jobs, err := v.jobs.ListJobs(v.ctx, &apiv1.ListJobsRequest{PageSize: paging.PageSize, States: []apiv1.JobState{
		apiv1.JobState_JOB_STATE_QUEUED, apiv1.JobState_JOB_STATE_DISPATCHED, apiv1.JobState_JOB_STATE_ACCEPTED,
	}})
	if err != nil {
		return nil, err
	}
	// These have a page of their own, so that a crowd of new jobs cannot fill it.
	unknown, err := v.jobs.ListJobs(v.ctx, &apiv1.ListJobsRequest{PageSize: paging.PageSize, States: []apiv1.JobState{apiv1.JobState_JOB_STATE_UNKNOWN}})
	if err != nil {
		return nil, err
	}
	patient := func(job *apiv1.Job) int { // those that only a person can move come first
		if job.GetState() == apiv1.JobState_JOB_STATE_UNKNOWN || job.GetHoldReason() != "" {
			return 0
		}
		return 1
	}
	waiting := slices.DeleteFunc(append(unknown.GetJobs(), jobs.GetJobs()...), func(job *apiv1.Job) bool {
		return patient(job) == 1 && time.Since(job.GetCreatedAt().AsTime()) < stuckAfter
	})
	slices.SortFunc(waiting, func(a, b *apiv1.Job) int {
		return cmp.Or(patient(a)-patient(b), a.GetCreatedAt().AsTime().Compare(b.GetCreatedAt().AsTime()))
	})
	found := &stuck{MoreJobs: max(len(waiting)-stuckShown, 0), Partly: jobs.GetNextPageToken()+unknown.GetNextPageToken() != ""}
	waiting = waiting[:len(waiting)-found.MoreJobs]
	found.Names = v.names(serversOf(waiting))
	for _, job := range waiting {
		why, err := v.jobs.ExplainJob(v.ctx, &apiv1.ExplainJobRequest{Id: job.GetId()})
		if err != nil {
			return nil, err
		}
		found.Jobs = append(found.Jobs, why)
	}

	batches, err := v.batches.ListBatches(v.ctx, &apiv1.ListBatchesRequest{PageSize: paging.PageSize, States: []apiv1.BatchState{
		apiv1.BatchState_BATCH_STATE_PAUSED, apiv1.BatchState_BATCH_STATE_STOPPING, apiv1.BatchState_BATCH_STATE_HALTED,
	}})
	if err != nil {
		return nil, err
	}
	for _, b := range batches.GetBatches() {
		if b.GetFinishedAt() == nil || time.Since(b.GetFinishedAt().AsTime()) < recently {
			found.Batches = append(found.Batches, b)
		}
	}
	rollouts, err := v.rollouts.ListRollouts(v.ctx, &apiv1.ListRolloutsRequest{PageSize: paging.PageSize})
	latest := map[string]bool{}
	for _, r := range rollouts.GetRollouts() {
		undone := r.GetState() == apiv1.RolloutState_ROLLOUT_STATE_ROLLED_BACK && time.Since(r.GetFinishedAt().AsTime()) < recently && !latest[r.GetName()]
		if undone || r.GetState() == apiv1.RolloutState_ROLLOUT_STATE_PAUSED {
			found.Rollouts = append(found.Rollouts, r)
		}
		latest[r.GetName()] = true
	}
	found.Batches, found.MoreBatches = firstFew(found.Batches)
	found.Rollouts, found.MoreRollouts = firstFew(found.Rollouts)
	return found, err
}
