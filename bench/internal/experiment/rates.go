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

	"github.com/yakgate/yakgate/bench/internal/lab"
	"github.com/yakgate/yakgate/bench/internal/load"
	"github.com/yakgate/yakgate/bench/internal/product"
	"github.com/yakgate/yakgate/bench/internal/reference"
)

// contender is a system whose agents are connected.
type contender struct {
	name   string
	server *lab.Process
	call   load.Call
	check  func() error
	// gateway is nil for a reference.
	gateway *product.Gateway

	// The server's CPU when its last turn began, and the jobs of that turn.
	cpu  time.Duration
	jobs int
}

func (r *run) yakgate(ctx context.Context, name, store, commandType string) (*contender, error) {
	f, err := r.connectedFleet(ctx, name, store)
	if err != nil {
		return nil, err
	}
	g := f.Gateways[0]
	return &contender{name: name, server: g.Process, call: jobsOf(f, commandType), check: f.Check, gateway: g}, nil
}

func (r *run) reference(ctx context.Context, name string, setup reference.Setup) (*contender, error) {
	s, err := r.startReference(ctx, setup, r.Agents)
	if err != nil {
		return nil, err
	}
	_, err = s.Connect(ctx, product.Calmly)
	return &contender{name: name, server: s.Process, call: s.Run, check: s.Check}, err
}

func (r *run) contenders(ctx context.Context) (all []*contender, err error) {
	add := func(c *contender, failure error) { all, err = append(all, c), errors.Join(err, failure) }
	if r.wants("durable_jobs", "cpu_per_job") {
		add(r.yakgate(ctx, "yakgate", "", product.Change))
	}
	if r.wants("redis_jobs") {
		redis, err := product.StartRedis(ctx, r.lab)
		if err != nil {
			return nil, err
		}
		add(r.yakgate(ctx, "yakgate_redis", redis.URL, product.Ping))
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
			add(r.reference(ctx, ref.name, ref.Setup))
		}
	}
	return all, err
}

// rates puts each system under full load in turn.
func (r *run) rates(ctx context.Context) error {
	all, err := r.contenders(ctx)
	if err != nil {
		return err
	}
	for _, c := range all {
		if _, err := load.For(ctx, r.Turn/6, r.Callers, c.call); err != nil { // to warm it up
			return err
		}
	}
	err = inTurns(r.Rounds, len(all), func(i int) error { return r.underLoad(ctx, all[i]) })
	if err = cmp.Or(err, lab.Sleep(ctx, r.Settle)); err != nil {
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

func (r *run) underLoad(ctx context.Context, c *contender) error {
	if err := r.countCPU(c); err != nil {
		return err
	}
	result, err := load.For(ctx, r.Turn, r.Callers, c.call)
	if err != nil {
		return fmt.Errorf("%s: %w", c.name, err)
	}
	c.jobs = result.Calls()
	r.Add(c.name+".jobs_per_s", result.Rate())
	r.Add(c.name+".p99_ms", 1e3*result.Quantile(0.99))
	return nil
}

// countCPU charges a turn with all the CPU until the next, so that work which a
// server puts off counts too.
func (r *run) countCPU(c *contender) error {
	usage, err := c.server.Usage()
	if c.jobs > 0 {
		r.Add(c.name+".cpu_us", microseconds(usage.CPU-c.cpu)/float64(c.jobs))
	}
	c.cpu, c.jobs = usage.CPU, 0
	return err
}

// profileLoad gives a gateway one more turn, under the profiler.
func (r *run) profileLoad(ctx context.Context, c *contender) error {
	if r.Profiles == "" || c.gateway == nil {
		return nil
	}
	const seconds = 6
	var group errgroup.Group
	group.Go(func() error {
		return r.saveProfile(ctx, c.gateway, fmt.Sprint("profile?seconds=", seconds), c.name+".cpu")
	})
	result, err := load.For(ctx, seconds*time.Second, r.Callers, c.call)
	fmt.Fprintf(r.Progress, "%s: the CPU profile covers %d jobs\n", c.name, result.Calls())
	return errors.Join(err, group.Wait(), r.saveProfile(ctx, c.gateway, "allocs", c.name+".allocs"))
}

// syncsPerJob is how often a changing job waits for the disk. The gateway commits
// the job, the grant and the result, and the agent's journal the start and the end.
// bbolt syncs twice for each: the pages, and then the page that points to them.
const syncsPerJob = 2 * (3 + 2)

// latency times one job at a time.
func (r *run) latency(ctx context.Context) error {
	ours, err := r.yakgate(ctx, "alone", "", product.Change)
	if err != nil {
		return err
	}
	relay, err := r.reference(ctx, "relay", reference.Setup{Kind: reference.GRPC, Signed: true})
	if err != nil {
		return err
	}
	sync, err := r.diskSync()
	if err != nil {
		return err
	}
	keys, calls := []string{"yakgate.median_ms", "grpc_signed.median_ms", "disk.sync_ms"}, []load.Call{ours.call, relay.call, sync}
	err = inTurns(r.Rounds, len(calls), func(i int) error {
		result, err := load.Times(ctx, r.Alone, 1, calls[i])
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

// diskSync is the cheapest durable write: one page, over one that is there already.
func (r *run) diskSync() (load.Call, error) {
	dir, err := r.lab.Folder("disk")
	if err != nil {
		return nil, err
	}
	file, err := os.Create(filepath.Join(dir, "page"))
	if err != nil {
		return nil, err
	}
	r.lab.Defer(func() { _ = file.Close() })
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
		result, err := load.For(ctx, r.Turn/2, max(r.Callers/4, 1), func(ctx context.Context, n int) error {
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
