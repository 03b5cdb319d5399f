package experiment

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/yakgate/yakgate/bench/internal/callers"
	"github.com/yakgate/yakgate/bench/internal/product"
	"github.com/yakgate/yakgate/internal/base/backoff"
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

func (d deployment) usage(ctx context.Context) (usage, error) {
	counts, err := d.redis.Counts(ctx)
	total := usage{RedisCounts: counts}
	for _, g := range d.fleet.Gateways {
		used, failure := g.Usage()
		total.gatewayCPU += used.CPU
		err = errors.Join(err, failure)
	}
	return total, err
}

// startDeployment gives each gateway the same number of agents, as in a fleet that adds gateways as it grows.
func (r *run) startDeployment(ctx context.Context, gateways int) (d deployment, err error) {
	d.name = fmt.Sprint("redis_", gateways)
	d.redis, err = product.StartRedis(ctx, r.env)
	if err != nil {
		return d, err
	}
	var all []*product.Gateway
	copyOf := "" // the others copy the first gateway's keys
	for range gateways {
		g, err := r.setup(d.redis.URL).Start(ctx, copyOf)
		if err != nil {
			return d, err
		}
		all = append(all, g)
		copyOf = all[0].Dir
	}
	d.fleet, err = product.NewFleet(ctx, gateways*r.SmallFleet/2, all...)
	if err != nil {
		return d, err
	}
	_, err = d.fleet.Connect(ctx, product.DialLimit)
	return d, err
}

// redisCounts counts what Redis does for an idle agent and for a changing job.
func (r *run) redisCounts(ctx context.Context) error {
	var deployments []deployment
	for _, gateways := range []int{1, 2, 4} {
		d, err := r.startDeployment(ctx, gateways)
		if err != nil {
			return err
		}
		deployments = append(deployments, d)
	}
	// Wait until each gateway has copied the enrolments' events into its audit folder, or that would count as idle work.
	if err := errors.Join(backoff.Sleep(ctx, r.CheckpointTime+2*r.PresenceTime), r.countIdle(ctx, deployments)); err != nil {
		return err
	}
	return runRounds(r.LongRounds, len(deployments), func(i int) error { return r.countJobs(ctx, deployments[i]) })
}

func (r *run) countIdle(ctx context.Context, deployments []deployment) (err error) {
	before := make([]usage, len(deployments))
	for i, d := range deployments {
		before[i], err = d.usage(ctx)
		if err != nil {
			return err
		}
	}
	if err := backoff.Sleep(ctx, r.PresenceTime); err != nil {
		return err
	}
	for i, d := range deployments {
		after, err := d.usage(ctx)
		if err != nil {
			return err
		}
		agentMinutes := float64(len(d.fleet.ServerIDs)) * r.PresenceTime.Minutes()
		r.Add(d.name+".agent_commands_per_min", (after.Commands-before[i].Commands)/agentMinutes)
		r.Add(d.name+".agent_bytes_per_min", (after.Bytes-before[i].Bytes)/agentMinutes)
		r.Add(d.name+".agent_cpu_us_per_min", 1e6*(after.CPUSeconds-before[i].CPUSeconds)/agentMinutes)
	}
	return nil
}

func (r *run) countJobs(ctx context.Context, d deployment) error {
	before, err := d.usage(ctx)
	if err != nil {
		return err
	}
	result, err := callers.Times(ctx, 4*r.SmallFleet, r.Callers, jobsOf(d.fleet, product.Change))
	if err != nil {
		return err
	}
	after, err := d.usage(ctx)
	jobs := float64(result.Calls())
	r.Add(d.name+".job_commands", (after.Commands-before.Commands)/jobs)
	r.Add(d.name+".job_bytes", (after.Bytes-before.Bytes)/jobs)
	r.Add(d.name+".job_cpu_us", 1e6*(after.CPUSeconds-before.CPUSeconds)/jobs)
	r.Add(d.name+".job_kept_bytes", (after.MemoryBytes-before.MemoryBytes)/jobs)
	r.Add(d.name+".job_gateway_cpu_us", microseconds(after.gatewayCPU-before.gatewayCPU)/jobs)
	return errors.Join(err, d.fleet.Check())
}
