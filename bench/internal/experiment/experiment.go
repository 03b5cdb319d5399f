// Package experiment takes the measurements. Each experiment has its own environment, measures the systems that it
// compares one after another in each round, and fails if a job was lost or repeated.
package experiment

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/bench/internal/callers"
	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/bench/internal/product"
	"github.com/yakgate/yakgate/bench/internal/reference"
	"github.com/yakgate/yakgate/bench/internal/report"
	"github.com/yakgate/yakgate/internal/base/backoff"
)

// Config says what to run, and with what.
type Config struct {
	Size
	// Rows are among those that Rows lists.
	Rows []string
	// Gateway, Agent and NATS are the paths of binaries.
	Gateway, Agent, NATS string
	// Dir is a folder on the disk that is to be measured.
	Dir string
	// Profiles, if set, is a folder for profiles of the gateway and its agents.
	Profiles string
	Progress io.Writer
}

type experiment struct {
	rows []string
	run  func(*run, context.Context) error
}

func experiments() []experiment {
	return []experiment{
		{[]string{"durable_jobs", "redis_jobs", "cpu_per_job", "references"}, (*run).rates},
		{[]string{"latency"}, (*run).latency},
		{[]string{"memory_grpc", "memory_jetstream", "memory_default", "storm", "references"}, (*run).idle},
		{[]string{"cross_gateway"}, (*run).crossGateway},
		{[]string{"slow_agent"}, (*run).slowAgent},
		{[]string{"logs"}, (*run).logs},
		{[]string{"query"}, (*run).query},
		{[]string{"redis_counts"}, (*run).redisCounts},
		{[]string{"growth_agents", "console", "fan_out", "restart"}, (*run).largeFleet},
		{[]string{"backlog"}, (*run).backlog},
		{[]string{"growth_jobs"}, (*run).growthJobs},
		{[]string{"growth_batch"}, (*run).growthBatch},
	}
}

// Rows lists what can be measured: the ratios' keys, and the reports with no target.
func Rows() (rows []string) {
	for _, e := range experiments() {
		rows = append(rows, e.rows...)
	}
	return slices.Compact(slices.Sorted(slices.Values(rows)))
}

// run is one experiment under way.
type run struct {
	Config
	report.Samples
	env *env.Env
}

// Run measures the rows. An experiment that fails adds no sample, and the rest go on.
func Run(ctx context.Context, c Config) (all report.Samples, failures error) {
	all = report.Samples{}
	for _, e := range experiments() {
		r := &run{Config: c, Samples: report.Samples{}}
		if !r.wants(e.rows...) || ctx.Err() != nil {
			continue
		}
		name := strings.Join(e.rows, ", ")
		began := time.Now()
		var err error
		r.env, err = env.New(c.Dir)
		if err == nil {
			err = errors.Join(e.run(r, ctx), r.env.Close())
		}
		if err != nil {
			fmt.Fprintf(c.Progress, "%s: failed: %v\n", name, err)
			failures = errors.Join(failures, fmt.Errorf("%s: %w", name, err))
			continue
		}
		fmt.Fprintf(c.Progress, "%s: measured in %s\n", name, time.Since(began).Round(time.Second))
		maps.Copy(all, r.Samples)
	}
	return all, errors.Join(failures, ctx.Err())
}

func (r *run) wants(rows ...string) bool {
	return slices.ContainsFunc(rows, func(row string) bool { return slices.Contains(r.Rows, row) })
}

// runRounds measures each of n systems once in each round. Each round begins with a different system.
func runRounds(rounds, n int, measure func(i int) error) error {
	for round := range rounds {
		for i := range n {
			if err := measure((round + i) % n); err != nil {
				return err
			}
		}
	}
	return nil
}

// timeFirstAndRest records the time of a first call as NAME.first_ms, and of one more call for each round
// as NAME.ms. It pauses after each call.
func (r *run) timeFirstAndRest(ctx context.Context, name string, pause time.Duration, call func() error) error {
	key := name + ".first_ms"
	for range 1 + r.Rounds {
		began := time.Now()
		if err := call(); err != nil {
			return err
		}
		r.Add(key, 1e3*time.Since(began).Seconds())
		key = name + ".ms"
		if err := backoff.Sleep(ctx, pause); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) setup(store string) product.Setup {
	s := product.Setup{Env: r.env, Binary: r.Gateway, Store: store}
	if r.Profiles != "" {
		s.Flags = []string{"--pprof"}
	}
	return s
}

// newFleet starts a gateway, and prepares agents that have not enrolled yet.
func (r *run) newFleet(ctx context.Context, store string, agents int) (*product.Fleet, error) {
	g, err := r.setup(store).Start(ctx, "")
	if err != nil {
		return nil, err
	}
	return product.NewFleet(ctx, agents, g)
}

// connectedFleet starts a gateway, and connects Size.Agents agents to it.
func (r *run) connectedFleet(ctx context.Context, name, store string) (*product.Fleet, error) {
	f, err := r.newFleet(ctx, store, r.Agents)
	if err != nil {
		return nil, err
	}
	if r.Profiles != "" {
		f.Profile = filepath.Join(r.Profiles, name+".agents.pprof")
	}
	_, err = f.Connect(ctx, product.DialLimit)
	r.env.Defer(f.Disconnect) // disconnecting writes the agents' profile
	return f, err
}

func (r *run) startReference(ctx context.Context, s reference.Setup, agents int) (*reference.System, error) {
	s.Env = r.env
	s.NATSBinary = r.NATS
	s.Agents = agents
	return s.Start(ctx)
}

// saveProfile saves one of a gateway's profiles, if they are wanted.
func (r *run) saveProfile(ctx context.Context, g *product.Gateway, profile, name string) error {
	if r.Profiles == "" {
		return nil
	}
	return g.SaveProfile(ctx, profile, filepath.Join(r.Profiles, name+".pprof"))
}

// jobsOf returns a call that runs one job of the given type on the fleet.
func jobsOf(f *product.Fleet, commandType string) callers.Call {
	return func(ctx context.Context, n int) error {
		_, err := f.Run(ctx, n, commandType)
		return err
	}
}

func microseconds(d time.Duration) float64 { return d.Seconds() * 1e6 }
