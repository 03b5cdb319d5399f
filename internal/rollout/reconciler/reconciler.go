// Package reconciler brings our own agents what package rollout desires for them, as
// ordinary jobs, and reports the outcomes back.
//
// A job's key is stored before the job is, so any gateway can repeat any step. An
// item that has failed on an agent is not sent again until what is desired changes.
package reconciler

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// pollInterval is how late a change or a job's end may be noticed.
	pollInterval = 200 * time.Millisecond
	// retryInterval follows a round in which something failed.
	retryInterval = 5 * time.Second
	// sweepInterval is how late a lost hint about an agent may be made up for.
	sweepInterval = 5 * time.Minute
	// serversAtOnce lets the jobs of a wave share the store's syncs.
	serversAtOnce = 32
)

// Reconciler is one gateway's. It serves the agents in the partitions that it owns.
type Reconciler struct {
	rollouts *rollout.Service
	jobs     *engine.Service
	fleet    *fleet.Directory
	log      *slog.Logger

	mu sync.Mutex // guards what follows
	// due holds the servers to look at. One without an ID stands for its tenant's.
	due     map[fleet.Server]bool
	tenants map[fleet.Server]bool
	// awaited holds the server of each open job.
	awaited map[string]fleet.Server
}

// New returns a Courier, and has rollouts use it to look at files. Call it before
// rollouts runs.
func New(rollouts *rollout.Service, queue *engine.Service) *Reconciler {
	c := &Reconciler{
		rollouts: rollouts, jobs: queue, fleet: rollouts.Fleet, log: rollouts.Logger,
		due: map[fleet.Server]bool{}, tenants: map[fleet.Server]bool{}, awaited: map[string]fleet.Server{},
	}
	rollouts.Inspect = c.inspect
	rollouts.WatchAll(c.mark)
	return c
}

func (c *Reconciler) mark(server fleet.Server) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.due[server], c.tenants[fleet.Server{TenantID: server.TenantID}] = true, true
}

// Run delivers until ctx ends.
func (c *Reconciler) Run(ctx context.Context) error {
	var owned [store.Partitions]bool
	for swept := time.Now(); ; {
		before := owned
		for p := range store.Partition(store.Partitions) {
			owned[p] = c.rollouts.Cluster.Owns(p)
		}
		if owned != before || time.Since(swept) > sweepInterval {
			c.mu.Lock()
			maps.Copy(c.due, c.tenants)
			c.mu.Unlock()
			swept = time.Now()
		}
		pause := pollInterval
		if err := c.round(ctx, owned); err != nil && ctx.Err() == nil {
			c.log.Warn("cannot deliver configurations and packages; trying again", "error", err)
			pause = retryInterval
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pause):
		}
	}
}

// round looks at the servers that are due. Those on which it fails stay due.
func (c *Reconciler) round(ctx context.Context, owned [store.Partitions]bool) error {
	if err := c.collect(ctx); err != nil {
		return err
	}
	c.mu.Lock()
	due := c.due
	c.due = map[fleet.Server]bool{}
	c.mu.Unlock()

	var trouble error
	for _, tenant := range slices.Collect(maps.Keys(due)) {
		if tenant.ID != "" {
			continue
		}
		delete(due, tenant)
		err := c.fleet.EachMatch(ctx, fleet.Caller{TenantID: tenant.TenantID}, "", func(a *apiv1.Agent) error {
			if reachable(a) {
				due[fleet.Server{TenantID: tenant.TenantID, ID: a.GetServerId()}] = true
			}
			return nil
		})
		if err != nil {
			c.mark(tenant)
			trouble = err
		}
	}
	var group errgroup.Group
	group.SetLimit(serversAtOnce)
	for server := range due {
		if owned[server.Partition()] {
			group.Go(func() error {
				err := c.deliver(ctx, server)
				if err != nil {
					c.mark(server)
				}
				return err
			})
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return trouble
}

// collect makes due the servers whose jobs have ended.
func (c *Reconciler) collect(ctx context.Context) error {
	c.mu.Lock()
	ids := slices.Collect(maps.Keys(c.awaited))
	c.mu.Unlock()
	records, err := c.jobs.Records(ctx, ids)
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, record := range records {
		if !isOpen(record) {
			c.due[c.awaited[ids[i]]] = true
			delete(c.awaited, ids[i])
		}
	}
	return err
}

func isOpen(r *recordv1.Job) bool { return lifecycle.Open(r.GetJob().GetState()) }

// reachable leaves an absent agent alone, so that it gets only what is desired when
// it returns, and none of what was in between.
func reachable(a *apiv1.Agent) bool {
	return !fleet.IsExternal(a) && fleet.PresenceOf(a) == waves.Present
}
