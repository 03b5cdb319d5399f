package experiment

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/yakgate/yakgate/bench/internal/lab"
	"github.com/yakgate/yakgate/bench/internal/load"
	"github.com/yakgate/yakgate/bench/internal/product"
)

// site is some gateways on a Redis of their own.
type site struct {
	name  string
	redis *product.Redis
	fleet *product.Fleet
}

// tab is what a site has used so far.
type tab struct {
	product.RedisCounts
	gatewayCPU time.Duration
}

func (s site) tab(ctx context.Context) (t tab, err error) {
	t.RedisCounts, err = s.redis.Counts(ctx)
	for _, g := range s.fleet.Gateways {
		usage, failure := g.Usage()
		t.gatewayCPU, err = t.gatewayCPU+usage.CPU, errors.Join(err, failure)
	}
	return t, err
}

// startSite gives each gateway the same number of agents, as a fleet that grows would.
func (r *run) startSite(ctx context.Context, gateways int) (s site, err error) {
	s.name = fmt.Sprint("redis_", gateways)
	if s.redis, err = product.StartRedis(ctx, r.lab); err != nil {
		return s, err
	}
	var all []*product.Gateway
	for first := ""; len(all) < gateways; first = all[0].Dir {
		g, err := r.setup(s.redis.URL).Start(ctx, first)
		if err != nil {
			return s, err
		}
		all = append(all, g)
	}
	if s.fleet, err = product.NewFleet(ctx, gateways*r.SmallFleet/2, all...); err != nil {
		return s, err
	}
	_, err = s.fleet.Connect(ctx, product.Calmly)
	return s, err
}

// redisCounts counts what Redis does for an idle agent and for a changing job.
func (r *run) redisCounts(ctx context.Context) error {
	var sites []site
	for _, gateways := range []int{1, 2, 4} {
		s, err := r.startSite(ctx, gateways)
		if err != nil {
			return err
		}
		sites = append(sites, s)
	}
	if err := errors.Join(lab.Sleep(ctx, r.Settle), r.countIdle(ctx, sites)); err != nil {
		return err
	}
	return inTurns(r.LongRounds, len(sites), func(i int) error { return r.countJobs(ctx, sites[i]) })
}

func (r *run) countIdle(ctx context.Context, sites []site) (err error) {
	before := make([]tab, len(sites))
	for i, s := range sites {
		if before[i], err = s.tab(ctx); err != nil {
			return err
		}
	}
	if err := lab.Sleep(ctx, r.Survey); err != nil {
		return err
	}
	for i, s := range sites {
		after, err := s.tab(ctx)
		if err != nil {
			return err
		}
		agentMinutes := float64(len(s.fleet.ServerIDs)) * r.Survey.Minutes()
		r.Add(s.name+".agent_commands_per_min", (after.Commands-before[i].Commands)/agentMinutes)
		r.Add(s.name+".agent_bytes_per_min", (after.Bytes-before[i].Bytes)/agentMinutes)
		r.Add(s.name+".agent_cpu_us_per_min", 1e6*(after.CPUSeconds-before[i].CPUSeconds)/agentMinutes)
	}
	return nil
}

func (r *run) countJobs(ctx context.Context, s site) error {
	before, err := s.tab(ctx)
	if err != nil {
		return err
	}
	result, err := load.Times(ctx, 4*r.SmallFleet, r.Callers, jobsOf(s.fleet, product.Change))
	if err != nil {
		return err
	}
	after, err := s.tab(ctx)
	jobs := float64(result.Calls())
	r.Add(s.name+".job_commands", (after.Commands-before.Commands)/jobs)
	r.Add(s.name+".job_bytes", (after.Bytes-before.Bytes)/jobs)
	r.Add(s.name+".job_cpu_us", 1e6*(after.CPUSeconds-before.CPUSeconds)/jobs)
	r.Add(s.name+".job_kept_bytes", (after.MemoryBytes-before.MemoryBytes)/jobs)
	r.Add(s.name+".job_gateway_cpu_us", microseconds(after.gatewayCPU-before.gatewayCPU)/jobs)
	return errors.Join(err, s.fleet.Check())
}
