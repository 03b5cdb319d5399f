package experiment

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/yakgate/yakgate/bench/internal/callers"
	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/bench/internal/product"
)

// deployment is some gateways that share their own Redis.
type deployment struct {
	name  string
	redis *product.Redis
	fleet *product.Fleet
}

// usage is what a deployment has used so far.
type usage struct {
	product.RedisCounts
	gatewayCPU time.Duration
}

func (s deployment) usage(ctx context.Context) (t usage, err error) {
	t.RedisCounts, err = s.redis.Counts(ctx)
	for _, g := range s.fleet.Gateways {
		usage, failure := g.Usage()
		t.gatewayCPU, err = t.gatewayCPU+usage.CPU, errors.Join(err, failure)
	}
	return t, err
}

// startDeployment gives each gateway the same number of agents, as in a fleet that adds gateways as it grows.
func (r *run) startDeployment(ctx context.Context, gateways int) (s deployment, err error) {
	s.name = fmt.Sprint("redis_", gateways)
	if s.redis, err = product.StartRedis(ctx, r.env); err != nil {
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
	_, err = s.fleet.Connect(ctx, product.DialLimit)
	return s, err
}

// redisCounts counts what Redis does for an idle agent and for a changing job.
func (r *run) redisCounts(ctx context.Context) error {
	var deployments []deployment
	for _, gateways := range []int{1, 2, 4} {
		s, err := r.startDeployment(ctx, gateways)
		if err != nil {
			return err
		}
		deployments = append(deployments, s)
	}
	if err := errors.Join(env.Sleep(ctx, r.CheckpointTime), r.countIdle(ctx, deployments)); err != nil {
		return err
	}
	return runRounds(r.LongRounds, len(deployments), func(i int) error { return r.countJobs(ctx, deployments[i]) })
}

func (r *run) countIdle(ctx context.Context, deployments []deployment) (err error) {
	before := make([]usage, len(deployments))
	for i, s := range deployments {
		if before[i], err = s.usage(ctx); err != nil {
			return err
		}
	}
	if err := env.Sleep(ctx, r.PresenceTime); err != nil {
		return err
	}
	for i, s := range deployments {
		after, err := s.usage(ctx)
		if err != nil {
			return err
		}
		agentMinutes := float64(len(s.fleet.ServerIDs)) * r.PresenceTime.Minutes()
		r.Add(s.name+".agent_commands_per_min", (after.Commands-before[i].Commands)/agentMinutes)
		r.Add(s.name+".agent_bytes_per_min", (after.Bytes-before[i].Bytes)/agentMinutes)
		r.Add(s.name+".agent_cpu_us_per_min", 1e6*(after.CPUSeconds-before[i].CPUSeconds)/agentMinutes)
	}
	return nil
}

func (r *run) countJobs(ctx context.Context, s deployment) error {
	before, err := s.usage(ctx)
	if err != nil {
		return err
	}
	result, err := callers.Times(ctx, 4*r.SmallFleet, r.Callers, jobsOf(s.fleet, product.Change))
	if err != nil {
		return err
	}
	after, err := s.usage(ctx)
	jobs := float64(result.Calls())
	r.Add(s.name+".job_commands", (after.Commands-before.Commands)/jobs)
	r.Add(s.name+".job_bytes", (after.Bytes-before.Bytes)/jobs)
	r.Add(s.name+".job_cpu_us", 1e6*(after.CPUSeconds-before.CPUSeconds)/jobs)
	r.Add(s.name+".job_kept_bytes", (after.MemoryBytes-before.MemoryBytes)/jobs)
	r.Add(s.name+".job_gateway_cpu_us", microseconds(after.gatewayCPU-before.gatewayCPU)/jobs)
	return errors.Join(err, s.fleet.Check())
}
