package engine

import (
	"slices"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func TestAListByStateReadsNoJobThatHasSucceeded(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		stop := h.runInBackground()
		time.Sleep(time.Second)
		stop()
		unknown := h.enqueue(h.shell())
		h.lose(unknown)
		cancelled := h.enqueue(h.shell())
		h.cancel(cancelled)
		time.Sleep(time.Second)
		dispatched := h.enqueue(h.shell())
		succeeded := h.enqueue(h.request("PING", ""))
		h.succeed(succeeded)
		h.spy().onGet = func(keys []string) error {
			if slices.Contains(keys, jobKey(succeeded)) {
				t.Error("the job that succeeded was read")
			}
			return nil
		}
		for _, c := range []struct {
			states []apiv1.JobState
			want   []string
		}{
			{[]apiv1.JobState{lifecycle.Unknown}, []string{unknown}},
			{[]apiv1.JobState{lifecycle.Queued, lifecycle.Failed}, nil},
			{[]apiv1.JobState{lifecycle.Cancelled, lifecycle.Unknown, lifecycle.Dispatched}, []string{dispatched, cancelled, unknown}},
		} {
			var got []string
			for job, err := range paging.All(func(token string) ([]*apiv1.Job, string, error) {
				page, err := h.List(t.Context(), operator, &apiv1.ListJobsRequest{States: c.states, PageSize: 1, PageToken: token})
				return page.GetJobs(), page.GetNextPageToken(), err
			}) {
				got = append(got, must(job, err).GetId())
			}
			if !slices.Equal(got, c.want) {
				t.Errorf("%v lists %q, want %q", c.states, got, c.want)
			}
		}
	})
}

func TestANameOrAListCostsAtMostTwoMoreRoundTripsThanAnID(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		const roundTrip = 25 * time.Millisecond
		for _, name := range []string{"a", "b", "c", "d", "e", "f"} {
			enrol(t, h.Service, name).enqueue(h.shell())
		}
		far := newNetwork(h.Service).gateway(roundTrip)
		far.Fleet = fleet.NewDirectory(far.Store, nil)
		far.fleet = far.Fleet
		roundTrips := func(call func()) time.Duration {
			began := time.Now()
			call()
			return time.Since(began) / roundTrip
		}
		byID := roundTrips(func() { must(far.Enqueue(t.Context(), operator, h.shell())) })
		byName := roundTrips(func() {
			must(far.Enqueue(t.Context(), operator, &apiv1.EnqueueJobRequest{ServerId: "web", Type: "PING"}))
		})
		list := roundTrips(func() { must(far.List(t.Context(), operator, new(apiv1.ListJobsRequest))) })
		if byID > 2 || byName > byID+2 || list > 2 {
			t.Errorf("by ID it took %d round trips, by name %d, and a list %d", byID, byName, list)
		}
	})
}
