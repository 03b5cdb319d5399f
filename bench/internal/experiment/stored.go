package experiment

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/yakgate/yakgate/bench/internal/callers"
	"github.com/yakgate/yakgate/bench/internal/product"
	"github.com/yakgate/yakgate/internal/base/paging"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// backlog enqueues jobs for disconnected agents, and times how long the jobs take once the agents connect. Each
// round adds to the same store.
func (r *run) backlog(ctx context.Context) error {
	f, err := r.newFleet(ctx, "", r.Agents)
	if err != nil {
		return err
	}
	if err := f.Enrol(ctx, false); err != nil {
		return err
	}
	for range r.SlowRounds {
		if err := r.drain(ctx, f); err != nil {
			return err
		}
	}
	g := f.Gateways[0]
	g.Stop() // stopping writes the last checkpoint of the audit log
	size, err := g.StoredBytes()
	r.Add("backlog.job_bytes", float64(size)/float64(r.SlowRounds*r.Backlog))
	return err
}

func (r *run) drain(ctx context.Context, f *product.Fleet) error {
	ids := make([]string, r.Backlog)
	filled, err := callers.Times(ctx, len(ids), 4*r.Callers, func(ctx context.Context, n int) error {
		job, err := f.Client(n).Enqueue(ctx, f.Request(n, product.Change))
		ids[n] = job.GetId()
		return err
	})
	if err != nil {
		return err
	}
	r.Add("backlog.enqueue_per_s", filled.Rate())
	connecting, err := f.Connect(ctx, 0)
	if err != nil {
		return err
	}
	defer f.Disconnect()
	wait := func(ids []string) (callers.Result, error) {
		return callers.Times(ctx, len(ids), r.Agents, func(ctx context.Context, n int) error { return f.Wait(ctx, ids[n]) })
	}
	// Time only the wait for the last jobs. An agent runs its jobs in order, but concurrent callers enqueued them
	// only roughly in the order of ids, so the wait includes a margin.
	last := max(len(ids)-8*r.Callers-r.Agents, 0)
	drained, err := wait(ids[last:])
	if err != nil {
		return err
	}
	r.Add("backlog.drain_s", (connecting + drained.Took).Seconds())
	_, err = wait(ids[:last])
	return errors.Join(err, f.Check())
}

// filledStore is a gateway with the IDs of its stored jobs.
type filledStore struct {
	name string
	*product.Gateway
	ids []string
}

// growthJobs times the same calls on a small and a large store, one call at a time. The agents are disconnected,
// so the gateways do nothing else.
func (r *run) growthJobs(ctx context.Context) error {
	f, err := r.connectedFleet(ctx, "stored", "")
	if err != nil {
		return err
	}
	originals := make([]string, 5*r.Agents)
	if _, err := callers.Times(ctx, len(originals), r.Callers, func(ctx context.Context, n int) error {
		job, err := f.Run(ctx, n, product.Change)
		originals[n] = job.GetId()
		return err
	}); err != nil {
		return err
	}
	if err := f.Check(); err != nil {
		return err
	}
	f.Disconnect()
	small := filledStore{"small_store", f.Gateways[0], originals}
	small.Stop()
	large := filledStore{name: "large_store", ids: originals}
	large.Gateway, err = small.Setup.Start(ctx, small.Dir)
	if err != nil {
		return err
	}
	large.Stop()
	if err := errors.Join(small.fill(ctx, r.SmallStore), large.fill(ctx, r.LargeStore)); err != nil {
		return err
	}
	stores := []filledStore{small, large}
	err = runRounds(r.Rounds, len(stores), func(i int) error { return r.timeStoreCalls(ctx, f, stores[i]) })
	r.Divide("growth_jobs", "large_store.all_ms", "small_store.all_ms")
	return err
}

func (s *filledStore) fill(ctx context.Context, jobs int) (err error) {
	s.ids, err = s.Fill(ctx, s.ids, jobs-len(s.ids))
	if err != nil {
		return err
	}
	return s.Start(ctx)
}

func (r *run) timeStoreCalls(ctx context.Context, f *product.Fleet, s filledStore) error {
	var all time.Duration
	for _, op := range []struct {
		name string
		call callers.Call
	}{
		{"enqueue", func(ctx context.Context, n int) error {
			_, err := s.Client.Enqueue(ctx, f.Request(n, product.Change))
			return err
		}},
		{"get", func(ctx context.Context, _ int) error {
			_, err := s.Client.Jobs.GetJob(ctx, &apiv1.GetJobRequest{Id: s.ids[rand.N(len(s.ids))]})
			return err
		}},
		{"list", func(ctx context.Context, _ int) error {
			page, err := s.Client.Jobs.ListJobs(ctx, new(apiv1.ListJobsRequest))
			if err == nil && len(page.GetJobs()) != paging.DefaultPageSize {
				return fmt.Errorf("a page has %d jobs", len(page.GetJobs()))
			}
			return err
		}},
	} {
		result, err := callers.Times(ctx, r.SerialCalls, 1, op.call)
		if err != nil {
			return s.WithLog(err)
		}
		r.Add(s.name+"."+op.name+"_ms", 1e3*result.Quantile(0.5))
		all += result.Took / time.Duration(result.Calls())
	}
	r.Add(s.name+".all_ms", 1e3*all.Seconds())
	return nil
}
