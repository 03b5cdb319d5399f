package experiment

import (
	"context"
	"errors"
	"fmt"

	"github.com/yakgate/yakgate/bench/internal/product"
	"github.com/yakgate/yakgate/internal/base/backoff"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// query times a query over agents that are each a process of the real binary. It reads their memory before any of
// them has run a query.
func (r *run) query(ctx context.Context) error {
	f, err := r.newFleet(ctx, "", r.Agents)
	if err != nil {
		return err
	}
	g := f.Gateways[0]
	agents, err := f.StartAgents(ctx, r.Agent)
	if err != nil {
		return err
	}
	if err := errors.Join(awaitConnections(ctx, g, r.Agents), backoff.Sleep(ctx, r.PresenceTime)); err != nil {
		return err
	}
	for _, agent := range agents {
		usage, err := agent.Usage()
		if err != nil {
			return err
		}
		private, err := agent.PrivateMemory()
		if err != nil {
			return err
		}
		r.Add("agent.private_mb", private/1e6)
		r.Add("agent.resident_mb", usage.Resident/1e6)
	}
	return r.timeFirstAndRest(ctx, "query", 0, func() error { return queryAll(ctx, g, r.Agents) })
}

func queryAll(ctx context.Context, g *product.Gateway, agents int) error {
	const sql = "SELECT max(100.0 * f.used_bytes / f.total_bytes), m.used_bytes FROM filesystem() f, memory_usage() m"
	answered := 0
	for part, err := range g.Client.Query(ctx, &apiv1.QueryRequest{All: true, Sql: sql}) {
		if err != nil {
			return g.WithLog(err)
		}
		if host := part.GetHost(); host != nil {
			answered++
			if host.GetError() != nil || host.GetRows() != 1 {
				return fmt.Errorf("an agent answered %v", host)
			}
		}
	}
	if answered != agents {
		return fmt.Errorf("%d of %d agents answered", answered, agents)
	}
	return nil
}
