package experiment

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/bench/internal/callers"
	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/bench/internal/product"
	"github.com/yakgate/yakgate/bench/internal/reference"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/paging"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// largeFleet measures every row that needs the largest fleet. They share one, because it is slow to enrol.
func (r *run) largeFleet(ctx context.Context) error {
	if r.wants("fan_out") {
		if err := r.relayFanOut(ctx); err != nil {
			return err
		}
	}
	f, err := r.newFleet(ctx, "", r.LargeFleet)
	if err != nil {
		return err
	}
	if r.wants("growth_agents") {
		err = r.growthAgents(ctx, f)
	} else {
		_, err = f.Connect(ctx, product.DialLimit)
	}
	if err != nil {
		return err
	}
	if r.wants("console") {
		if err := r.console(ctx, f); err != nil {
			return err
		}
	}
	if r.wants("fan_out") {
		if err := r.fanOut(ctx, f); err != nil {
			return err
		}
	}
	if r.wants("restart") {
		err = r.restart(ctx, f)
	}
	return errors.Join(err, f.Check())
}

// relayFanOut times one PING to each agent of the signed relay. Heartbeats take much of the machine, so the
// relay's agents are gone again before yakgate's connect.
func (r *run) relayFanOut(ctx context.Context) error {
	relay, err := r.startReference(ctx, reference.Setup{Kind: reference.GRPC, Signed: true, Type: product.Ping}, r.LargeFleet)
	if err != nil {
		return err
	}
	if _, err := relay.Connect(ctx, product.DialLimit); err != nil {
		return err
	}
	defer relay.Close()
	for range r.LongRounds {
		result, err := callers.Times(ctx, r.LargeFleet, 4*r.Callers, relay.Run)
		if err != nil {
			return err
		}
		r.Add("large_relay.fan_out_s", result.Took.Seconds())
	}
	return relay.Check()
}

// fanOut times one PING to each agent, as a batch.
func (r *run) fanOut(ctx context.Context, f *product.Fleet) error {
	for range r.LongRounds {
		began := time.Now()
		if err := f.RunEverywhere(ctx, product.Ping); err != nil {
			return err
		}
		r.Add("large_fleet.fan_out_s", time.Since(began).Seconds())
	}
	r.Divide("fan_out", "large_fleet.fan_out_s", "large_relay.fan_out_s")
	return nil
}

// console times the fleet page: the first that the gateway serves, and later ones.
func (r *run) console(ctx context.Context, f *product.Fleet) error {
	browser, err := f.Gateways[0].SignIn(ctx)
	if err != nil {
		return err
	}
	return r.timeFirstAndRest(ctx, "console", r.LoadTime/3, func() error {
		page, err := browser.FleetPage(ctx)
		if err == nil && !strings.Contains(page, "agent-1") {
			return errors.New("the fleet page does not list the agents")
		}
		return err
	})
}

// growthAgents measures a small idle fleet and then a large one, each on its own gateway that has just started. It
// leaves the large fleet connected.
func (r *run) growthAgents(ctx context.Context, large *product.Fleet) error {
	small, err := r.newFleet(ctx, "", r.SmallFleet)
	if err != nil {
		return err
	}
	fleets := []*product.Fleet{small, large}
	for _, f := range fleets {
		if err := f.Enrol(ctx, true); err != nil {
			return err
		}
	}
	for range r.SlowRounds {
		for i, f := range fleets {
			for _, f := range fleets {
				f.Gateways[0].Kill()
				f.Disconnect()
			}
			if err := f.Gateways[0].Start(ctx); err != nil {
				return err
			}
			if _, err := f.Connect(ctx, product.DialLimit); err != nil {
				return err
			}
			cpu, resident, err := r.idleCPU(ctx, f)
			if err != nil {
				return err
			}
			name := []string{"small_fleet", "large_fleet"}[i]
			r.Add(name+".agent_cpu_us_per_s", cpu)
			r.Add(name+".resident_mib", resident/(1<<20))
		}
	}
	r.Divide("growth_agents", "large_fleet.agent_cpu_us_per_s", "small_fleet.agent_cpu_us_per_s")
	return nil
}

// restart counts the live agents that are wrongly marked degraded. It keeps the fleet under full load for longer
// than a gateway takes to mark a silent agent, and then kills and restarts the gateway. The load continues until
// all agents are back and the same time has passed again.
func (r *run) restart(ctx context.Context, f *product.Fleet) error {
	g := f.Gateways[0]
	jobs := jobsOf(f, product.Change)
	began := time.Now()
	steady, err := callers.For(ctx, r.PresenceTime+r.CheckpointTime, r.Callers, jobs)
	if err != nil {
		return err
	}
	r.Add("large_fleet.jobs_per_s", steady.Rate())

	var over atomic.Bool
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error {
		_, err := callers.While(running, func(int) bool { return !over.Load() }, r.Callers, jobs)
		return err
	})
	group.Go(func() error {
		defer over.Store(true)
		if err := backoff.Sleep(running, r.LoadTime/3); err != nil {
			return err
		}
		killed := time.Now()
		g.Kill()
		if err := g.Start(ctx); err != nil {
			return err
		}
		ready := time.Now()
		if err := awaitConnections(running, g, len(f.ServerIDs)); err != nil {
			return err
		}
		r.Add("large_fleet.restart_s", time.Since(killed).Seconds())
		return backoff.Sleep(running, r.PresenceTime+r.CheckpointTime-time.Since(ready))
	})
	if err := group.Wait(); err != nil {
		return err
	}

	degraded := map[string]bool{}
	changes := &apiv1.EventFilter{Types: []string{audit.AgentStateChanged}}
	for e, err := range g.Client.ListEvents(ctx, &apiv1.ListEventsRequest{PageSize: paging.PageSize, Filter: changes}) {
		if err != nil {
			return err
		}
		if e.GetAgentState() != apiv1.AgentState_AGENT_STATE_ONLINE && e.GetTime().AsTime().After(began) {
			degraded[e.GetServerId()] = true
		}
	}
	r.Add("large_fleet.degraded_agents", float64(len(degraded)))
	return nil
}

func awaitConnections(ctx context.Context, g *product.Gateway, agents int) error {
	return env.Await(ctx, fmt.Sprint(agents, " agents to connect"), func() (bool, error) {
		list, err := g.Client.Admin.ListGateways(ctx, new(apiv1.ListGatewaysRequest))
		connected := 0
		for _, g := range list.GetGateways() {
			connected += int(g.GetConnections())
		}
		return connected == agents, err
	})
}
