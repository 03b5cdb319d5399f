package experiment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/bench/internal/callers"
	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/bench/internal/product"
	"github.com/yakgate/yakgate/bench/internal/reference"
	"github.com/yakgate/yakgate/internal/base/backoff"
)

// system is yakgate or a reference, with its agents connected.
type system struct {
	name   string
	server *env.Process
	call   callers.Call
	check  func() error
	// gateway is nil for a reference.
	gateway *product.Gateway

	// cpu is the server's CPU time when its last period of load began. jobs counts the jobs of that period.
	cpu  time.Duration
	jobs int
}

func (r *run) yakgateSystem(ctx context.Context, name, store, commandType string) (*system, error) {
	f, err := r.connectedFleet(ctx, name, store)
	if err != nil {
		return nil, err
	}
	g := f.Gateways[0]
	return &system{name: name, server: g.Process, call: jobsOf(f, commandType), check: f.Check, gateway: g}, nil
}

func (r *run) referenceSystem(ctx context.Context, name string, setup reference.Setup) (*system, error) {
	s, err := r.startReference(ctx, setup, r.Agents)
	if err != nil {
		return nil, err
	}
	_, err = s.Connect(ctx, product.DialLimit)
	return &system{name: name, server: s.Process, call: s.Run, check: s.Check}, err
}

func (r *run) startSystems(ctx context.Context) (all []*system, err error) {
	add := func(c *system, failure error) {
		all = append(all, c)
		err = errors.Join(err, failure)
	}
	if r.wants("durable_jobs", "cpu_per_job") {
		add(r.yakgateSystem(ctx, "yakgate", "", product.Change))
	}
	if r.wants("redis_jobs") {
		redis, err := product.StartRedis(ctx, r.env)
		if err != nil {
			return nil, err
		}
		add(r.yakgateSystem(ctx, "yakgate_redis", redis.URL, product.Ping))
	}
	for _, ref := range []struct {
		name, row string
		reference.Setup
	}{
		{"jetstream_always", "durable_jobs", reference.Setup{Kind: reference.JetStream, SyncAlways: true}},
		{"jetstream_signed", "redis_jobs", reference.Setup{Kind: reference.JetStream, Signed: true}},
		{"grpc_signed", "cpu_per_job", reference.Setup{Kind: reference.GRPC, Signed: true}},
		{"jetstream", "references", reference.Setup{Kind: reference.JetStream}},
		{"grpc", "references", reference.Setup{Kind: reference.GRPC}},
		{"tls", "references", reference.Setup{Kind: reference.TLS}},
	} {
		if r.wants(ref.row) {
			add(r.referenceSystem(ctx, ref.name, ref.Setup))
		}
	}
	return all, err
}

// rates puts the systems under full load, one after another.
func (r *run) rates(ctx context.Context) error {
	all, err := r.startSystems(ctx)
	if err != nil {
		return err
	}
	for _, c := range all {
		if _, err := callers.For(ctx, r.LoadTime/6, r.Callers, c.call); err != nil { // to warm it up
			return err
		}
	}
	err = runRounds(r.Rounds, len(all), func(i int) error { return r.measureRate(ctx, all[i]) })
	if err := cmp.Or(err, backoff.Sleep(ctx, r.CheckpointTime)); err != nil {
		return err
	}
	for _, c := range all {
		if err := errors.Join(r.countCPU(c), c.check(), r.profileLoad(ctx, c)); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
	}
	r.Divide("durable_jobs", "yakgate.jobs_per_s", "jetstream_always.jobs_per_s")
	r.Divide("redis_jobs", "yakgate_redis.jobs_per_s", "jetstream_signed.jobs_per_s")
	r.Divide("cpu_per_job", "yakgate.cpu_us", "grpc_signed.cpu_us")
	return nil
}

func (r *run) measureRate(ctx context.Context, c *system) error {
	if err := r.countCPU(c); err != nil {
		return err
	}
	result, err := callers.For(ctx, r.LoadTime, r.Callers, c.call)
	if err != nil {
		return fmt.Errorf("%s: %w", c.name, err)
	}
	c.jobs = result.Calls()
	r.Add(c.name+".jobs_per_s", result.Rate())
	r.Add(c.name+".p99_ms", 1e3*result.Quantile(0.99))
	return nil
}

// countCPU records the CPU for each job of the last period of load. It counts all CPU until the next period
// begins, so that work which the server defers is included.
func (r *run) countCPU(c *system) error {
	usage, err := c.server.Usage()
	if c.jobs > 0 {
		r.Add(c.name+".cpu_us", microseconds(usage.CPU-c.cpu)/float64(c.jobs))
	}
	c.cpu = usage.CPU
	c.jobs = 0
	return err
}

// profileLoad puts a gateway under load once more, with the profiler on.
func (r *run) profileLoad(ctx context.Context, c *system) error {
	if r.Profiles == "" || c.gateway == nil {
		return nil
	}
	const seconds = 6
	var group errgroup.Group
	group.Go(func() error {
		return r.saveProfile(ctx, c.gateway, fmt.Sprint("profile?seconds=", seconds), c.name+".cpu")
	})
	result, err := callers.For(ctx, seconds*time.Second, r.Callers, c.call)
	fmt.Fprintf(r.Progress, "%s: the CPU profile covers %d jobs\n", c.name, result.Calls())
	return errors.Join(err, group.Wait(), r.saveProfile(ctx, c.gateway, "allocs", c.name+".allocs"))
}

// syncsPerJob is how often a changing job waits for the disk. The gateway commits
// the job, the grant and the result, and the agent's journal the start and the end.
// bbolt syncs twice for each: the pages, and then the page that points to them.
const syncsPerJob = 2 * (3 + 2)

// latency times one job at a time.
func (r *run) latency(ctx context.Context) error {
	ours, err := r.yakgateSystem(ctx, "alone", "", product.Change)
	if err != nil {
		return err
	}
	relay, err := r.referenceSystem(ctx, "relay", reference.Setup{Kind: reference.GRPC, Signed: true})
	if err != nil {
		return err
	}
	sync, err := r.diskSync()
	if err != nil {
		return err
	}
	keys := []string{"yakgate.median_ms", "grpc_signed.median_ms", "disk.sync_ms"}
	calls := []callers.Call{ours.call, relay.call, sync}
	err = runRounds(r.Rounds, len(calls), func(i int) error {
		result, err := callers.Times(ctx, r.SerialCalls, 1, calls[i])
		if err == nil {
			r.Add(keys[i], 1e3*result.Quantile(0.5))
		}
		return err
	})
	if err != nil {
		return err
	}
	for i, took := range r.Samples[keys[0]] {
		r.Add("latency", took/(r.Samples[keys[1]][i]+syncsPerJob*r.Samples[keys[2]][i]))
	}
	return errors.Join(ours.check(), relay.check())
}

// diskSync returns a call that makes the cheapest durable write: it overwrites one page, and syncs it.
func (r *run) diskSync() (callers.Call, error) {
	dir, err := r.env.Folder("disk")
	if err != nil {
		return nil, err
	}
	file, err := os.Create(filepath.Join(dir, "page"))
	if err != nil {
		return nil, err
	}
	r.env.Defer(func() { _ = file.Close() })
	page := make([]byte, os.Getpagesize())
	return func(context.Context, int) error {
		_, err := file.WriteAt(page, 0)
		return errors.Join(err, syncData(file))
	}, nil
}

// logs runs jobs that print as fast as they can.
func (r *run) logs(ctx context.Context) error {
	f, err := r.connectedFleet(ctx, "logs", "")
	if err != nil {
		return err
	}
	for range r.LongRounds {
		result, err := callers.For(ctx, r.LoadTime/2, max(r.Callers/4, 1), func(ctx context.Context, n int) error {
			job, err := f.Run(ctx, n, product.Print)
			if got := len(job.GetResult().GetOutput()); err == nil && got != product.PrintBytes {
				return fmt.Errorf("job %s printed %d bytes, and its result has %d", job.GetId(), product.PrintBytes, got)
			}
			return err
		})
		if err != nil {
			return err
		}
		r.Add("logs.mib_per_s", result.Rate()*product.PrintBytes/(1<<20))
	}
	return f.Check()
}
