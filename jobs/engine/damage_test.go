package engine

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func inconsistencies(ctx context.Context, s *Service, p store.Partition) (found []store.Inconsistency) {
	expect.OK(s.Store.Snapshot(ctx, p, func(v store.View) (err error) {
		found, err = s.Check(ctx, p, v)
		return err
	}))
	return found
}

// repair repairs until nothing is left, and returns the keys that it repaired.
func (h *host) repair() (keys []string) {
	for range 5 {
		found := inconsistencies(h.t.Context(), h.Service, h.partition())
		if len(found) == 0 {
			return keys
		}
		for _, i := range found {
			expect.OK(i.Repair(h.t.Context()))
			keys = append(keys, i.Key)
		}
	}
	h.t.Fatalf("the repair does not end: %q", keys)
	return nil
}

func (h *host) write(w store.Write) {
	expect.OK(h.Store.Commit(h.t.Context(), store.Commit{ID: store.NewVersion(), Partition: h.partition(), Writes: []store.Write{w}}))
}

// spoil makes a job unreadable, also to a queue that has it in its cache.
func (h *host) spoil(id string) {
	h.write(store.Write{Key: jobKey(id), Value: []byte{0xff}})
	h.link.queue.cache = serverCache{}
}

func (h *host) inLane(lane string) *apiv1.EnqueueJobRequest {
	req := h.shell()
	req.Lane = lane
	return req
}

func TestADamagedJobHoldsUpOnlyItsLaneAndIsUnknownAfterARepair(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		keyed := h.shell()
		keyed.IdempotencyKey = "once"
		first, damaged, behind := h.enqueue(h.shell()), h.enqueue(keyed), h.enqueue(h.shell())
		h.wantSent(first)
		h.spoil(damaged)
		h.succeed(first)
		other := h.enqueue(h.inLane("other"))
		h.succeed(other)
		h.wantSent(other)
		h.wantState(lifecycle.Succeeded, first, other)
		expect.Fault(t, expect.Err(h.Get(t.Context(), operator, damaged)), fault.Internal, "damaged")
		expect.Fault(t, expect.Err(h.Enqueue(t.Context(), operator, keyed)), fault.Internal, "damaged")
		listed := must(h.List(t.Context(), operator, new(apiv1.ListJobsRequest))).GetJobs()
		i := slices.IndexFunc(listed, func(j *apiv1.Job) bool { return j.GetId() == damaged })
		if len(listed) != 4 || listed[i].GetState() != lifecycle.Unknown || !strings.Contains(listed[i].GetError().GetMessage(), "damaged") {
			t.Errorf("the list is %v", listed)
		}
		ofServer := &apiv1.ListJobsRequest{ServerId: h.link.claim.Server.ID}
		if listed := must(h.List(t.Context(), operator, ofServer)).GetJobs(); len(listed) != 4 {
			t.Errorf("the server's list is %v", listed)
		}

		h.write(store.Write{Key: jobKey(damaged), Delete: true})
		h.repair()
		h.connect()
		h.wantSent(behind)
		h.wantState(lifecycle.Unknown, damaged, h.enqueue(keyed))
		h.wantSent()
		resolve := &apiv1.ResolveJobRequest{Id: damaged, State: lifecycle.Failed}
		if job := must(h.Resolve(t.Context(), operator, resolve)); job.GetState() != lifecycle.Failed || h.repair() != nil {
			t.Errorf("the job is %v", job)
		}
	})
}

func TestADamagedRunningJobStopsNoOtherAndItsResultSettlesItAfterARepair(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		damaged, other := h.enqueue(h.shell()), h.enqueue(h.inLane("other"))
		h.start(damaged, 1)
		h.report(&agentv1.CommandLog{JobId: damaged, Seq: 1, Data: []byte("before ")})
		h.spoil(damaged)
		h.requests = nil
		h.connect()
		h.wantSent(other)
		h.lose(other) // The sweeper goes on.
		rest := []Report{
			{Message: &agentv1.CommandLog{JobId: damaged, Seq: 2, Data: []byte("after")}},
			{Message: &agentv1.CommandResult{JobId: damaged, Seq: 3}, Frame: new(agentv1.Frame)},
		}
		expect.OK(h.link.Handle(t.Context(), rest))
		if h.acknowledged[damaged] != 1 {
			t.Errorf("the agent may forget its reports through %d", h.acknowledged[damaged])
		}
		h.write(store.Write{Key: jobKey(damaged), Delete: true})
		h.repair()
		expect.OK(h.link.Handle(t.Context(), rest))
		if job := h.job(damaged); job.GetState() != lifecycle.Succeeded || job.GetResult().GetOutput() != "before after" {
			t.Errorf("the job is %v", job)
		}
		h.pass(time.Hour)
	})
}

func TestEachRecordThatFollowsFromTheJobsIsBuiltAgain(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		tagged := h.shell()
		tagged.Metadata = map[string]string{"site": "shop"}
		running, waiting := h.enqueue(h.shell()), h.enqueue(tagged)
		for _, prefix := range []string{"list/", "lane/", duePrefix, queuePrefix} {
			for _, r := range must(h.Store.Scan(t.Context(), h.partition(), store.Range{Prefix: prefix, Limit: 99})) {
				h.write(store.Write{Key: r.Key, Delete: true})
				if repaired := h.repair(); !slices.Equal(repaired, []string{r.Key}) {
					t.Errorf("without %s, the repair wrote %q", r.Key, repaired)
				}
			}
		}
		for _, stray := range []string{dueKey(1, waiting), outputPrefix("gone") + store.Number(1)} {
			h.write(store.Write{Key: stray})
			if repaired := h.repair(); !slices.Equal(repaired, []string{stray}) {
				t.Errorf("with %s, the repair wrote %q", stray, repaired)
			}
		}
		h.succeed(running)
		h.wantSent(running, waiting)
	})
}

func TestLostOutputShowsAsAGap(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		for i, text := range []string{"one", "three", "two"} {
			h.report(&agentv1.CommandLog{JobId: id, Seq: uint64(i + 1), Data: []byte(text)})
		}
		h.succeed(id)
		h.write(store.Write{Key: outputPrefix(id) + store.Number(2), Delete: true})
		h.repair()
		if got := h.job(id).GetResult().GetOutput(); got != "one\n[… 5 bytes of output left out …]\ntwo" {
			t.Errorf("the output is %q", got)
		}
	})
}
