package attention

import (
	"context"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	none       = apiv1.AttentionReason_ATTENTION_REASON_UNSPECIFIED
	unknown    = apiv1.AttentionReason_ATTENTION_REASON_OUTCOME_UNKNOWN
	held       = apiv1.AttentionReason_ATTENTION_REASON_HELD
	notStarted = apiv1.AttentionReason_ATTENTION_REASON_NOT_STARTED
)

// storedJobs is a Lister that returns the first page of the jobs in the requested states.
type storedJobs []*apiv1.Job

func (s storedJobs) List(_ context.Context, _ access.Principal, req *apiv1.ListJobsRequest) (*apiv1.ListJobsResponse, error) {
	page := &apiv1.ListJobsResponse{}
	for _, job := range s {
		if len(page.GetJobs()) == int(req.GetPageSize()) {
			page.NextPageToken = "more"
			break
		}
		if len(req.GetStates()) == 0 || slices.Contains(req.GetStates(), job.GetState()) {
			page.Jobs = append(page.Jobs, proto.CloneOf(job))
		}
	}
	return page, nil
}

func TestJobsNeedAttentionWhenUnknownContradictedHeldOrLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		job := func(id string, state apiv1.JobState, age time.Duration, hold string) *apiv1.Job {
			return &apiv1.Job{Id: id, State: state, HoldReason: hold, CreatedAt: timestamppb.New(time.Now().Add(-age))}
		}
		stored := storedJobs{
			job("new", apiv1.JobState_JOB_STATE_QUEUED, StuckAfter-1, ""),
			job("cancelled", apiv1.JobState_JOB_STATE_CANCELLED, time.Hour, "it was held"),
			job("running", apiv1.JobState_JOB_STATE_RUNNING, time.Hour, ""),
			job("held", apiv1.JobState_JOB_STATE_QUEUED, time.Hour, "the gateway was restored"),
			job("unknown", apiv1.JobState_JOB_STATE_UNKNOWN, 0, ""),
			job("queued", apiv1.JobState_JOB_STATE_QUEUED, StuckAfter, ""),
			job("dispatched", apiv1.JobState_JOB_STATE_DISPATCHED, StuckAfter, ""),
			job("accepted", apiv1.JobState_JOB_STATE_ACCEPTED, StuckAfter, ""),
		}
		stored = append(stored,
			&apiv1.Job{Id: "contradicted", State: apiv1.JobState_JOB_STATE_SUCCEEDED, Contradicted: true},
			&apiv1.Job{Id: "reviewed", State: apiv1.JobState_JOB_STATE_SUCCEEDED, Contradicted: true, ReviewedBy: "somebody"},
		)
		type reasons = map[string]apiv1.AttentionReason
		for name, c := range map[string]struct {
			req  *apiv1.ListJobsRequest
			want reasons
			more bool
		}{
			"the filter": {
				req: &apiv1.ListJobsRequest{NeedsAttention: true, PageSize: 10},
				want: reasons{
					"held": held, "unknown": unknown, "queued": notStarted, "dispatched": notStarted, "accepted": notStarted,
					"contradicted": apiv1.AttentionReason_ATTENTION_REASON_CONTRADICTED,
				},
			},
			"no filter": {
				req:  &apiv1.ListJobsRequest{PageSize: 4},
				want: reasons{"new": none, "cancelled": none, "running": none, "held": held}, more: true,
			},
			"with states": {
				req: &apiv1.ListJobsRequest{NeedsAttention: true, PageSize: 10, States: []apiv1.JobState{
					apiv1.JobState_JOB_STATE_RUNNING, apiv1.JobState_JOB_STATE_UNKNOWN,
				}},
				want: reasons{"unknown": unknown},
			},
			"an empty page keeps its token": {req: &apiv1.ListJobsRequest{NeedsAttention: true, PageSize: 1}, more: true},
		} {
			page, err := ListJobs(t.Context(), stored, access.Principal{}, c.req)
			if err != nil {
				t.Fatal(err)
			}
			got := reasons{}
			for _, job := range page.GetJobs() {
				got[job.GetId()] = job.GetAttentionReason()
			}
			if !maps.Equal(got, c.want) || (page.GetNextPageToken() != "") != c.more {
				t.Errorf("%s: got %v with the token %q, want %v", name, got, page.GetNextPageToken(), c.want)
			}
		}
	})
}
