// Package reconciler gives each yak-agent the items that package rollout desires for it. It does
// so with ordinary jobs, and reports their outcomes to package rollout.
//
// A job's idempotency key is stored before the job is, so any gateway can repeat any step. An
// item that has failed on an agent is not sent again until what is desired changes.
package reconciler

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	ownerKind = apiv1.JobOwnerKind_JOB_OWNER_KIND_ROLLOUT

	// sweepInterval is how often every agent is reconciled, in case a hint about one was lost.
	sweepInterval = 5 * time.Minute
	// recheckInterval is how often open jobs are read. That finds the jobs that end without
	// an outbox entry, because a v0.1.0 gateway made or ended them.
	recheckInterval = 2 * time.Second
	// serversAtOnce is how many servers of one partition are reconciled together, so that the
	// jobs of a wave share the store's syncs.
	serversAtOnce = 8
)

// Reconciler serves the agents in the partitions that its gateway owns.
type Reconciler struct {
	rollouts *rollout.Service
	jobs     *engine.Service
	fleet    *fleet.Directory
	store    store.Store
	keys     macrecord.Keys

	mu sync.Mutex // guards tenants, partitions, and each partition's due
	// tenants holds the ID of each tenant that has items.
	tenants map[string]bool
	// partitions has the state of the latest lease of each partition.
	partitions map[store.Partition]*partition
}

// partition is what a Reconciler remembers during one lease.
type partition struct {
	lease *cluster.Lease
	// due holds the servers to reconcile. A server without an ID stands for all of its tenant's.
	due map[fleet.Server]bool

	// openJobs has the server of each open job, by the job's ID.
	openJobs             map[string]fleet.Server
	sweptAt, recheckedAt time.Time
}

// New returns a Reconciler, and makes rollouts use it to read files on agents. Call it before
// rollouts runs.
func New(rollouts *rollout.Service, queue *engine.Service) *Reconciler {
	c := &Reconciler{
		rollouts: rollouts, jobs: queue, fleet: rollouts.Fleet, store: rollouts.Store, keys: rollouts.Keys,
		tenants: map[string]bool{}, partitions: map[store.Partition]*partition{},
	}
	rollouts.Inspector = inspector{queue}
	rollouts.WatchAll(c.markDue)
	return c
}

// markDue starts a round for a server, or for all servers of a tenant.
func (c *Reconciler) markDue(server fleet.Server) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tenants[server.TenantID] = true
	for number, p := range c.partitions {
		if server.ID == "" || server.Partition() == number {
			p.due[server] = true
			p.lease.Notify()
		}
	}
}

// Run reconciles until ctx ends.
func (c *Reconciler) Run(ctx context.Context) error {
	ctx = store.WithShare(ctx, store.ProgressShare) // An aborted roll-out is undone even if the store is full.
	return c.rollouts.Cluster.RunWorker(ctx, cluster.Worker{
		Name: "rollout-reconciler", Interval: sweepInterval, Topics: []string{c.jobs.Outbox(ownerKind).Topic()}, Round: c.round,
	})
}

// round reconciles the servers that are due, and those with a job that has ended.
func (c *Reconciler) round(ctx context.Context, l *cluster.Lease) error {
	outbox := c.jobs.Outbox(ownerKind)
	entries, more, err := outbox.Read(ctx, l.Partition)
	if err != nil {
		return err
	}
	p, due := c.takeDue(l)
	for _, entry := range entries {
		due[entry.Server] = true
		delete(p.openJobs, entry.JobID)
	}
	err = errors.Join(c.recheckJobs(ctx, p, due), c.expandTenants(ctx, l.Partition, due), c.reconcileAll(ctx, p, due))

	c.mu.Lock()
	maps.Copy(p.due, due) // what has failed stays due
	c.mu.Unlock()
	l.RunAgain(time.Until(p.sweptAt.Add(sweepInterval)))
	if len(p.openJobs) > 0 {
		l.RunAgain(recheckInterval)
	}
	if more {
		l.RunAgain(0)
	}
	return errors.Join(err, outbox.Ack(ctx, l.Partition, entries...))
}

// takeDue returns a lease's state, and takes the servers that are due out of it. All servers are
// due when a lease begins, and after each sweepInterval.
func (c *Reconciler) takeDue(l *cluster.Lease) (*partition, map[fleet.Server]bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := c.partitions[l.Partition]
	if p == nil || p.lease != l {
		p = &partition{lease: l, due: map[fleet.Server]bool{}, openJobs: map[string]fleet.Server{}}
		c.partitions[l.Partition] = p
	}
	due := p.due
	p.due = map[fleet.Server]bool{}
	if time.Since(p.sweptAt) >= sweepInterval {
		p.sweptAt = time.Now()
		for tenant := range c.tenants {
			due[fleet.Server{TenantID: tenant}] = true
		}
	}
	return p, due
}

// recheckJobs adds to due the servers with a job that has ended without an outbox entry.
func (c *Reconciler) recheckJobs(ctx context.Context, p *partition, due map[fleet.Server]bool) error {
	if time.Since(p.recheckedAt) < recheckInterval {
		return nil
	}
	p.recheckedAt = time.Now()
	ids := slices.Collect(maps.Keys(p.openJobs))
	records, err := c.jobs.States(ctx, ids)
	for i, record := range records {
		if !jobs.Open(record.GetJob().GetState()) {
			due[p.openJobs[ids[i]]] = true
			delete(p.openJobs, ids[i])
		}
	}
	return err
}

// expandTenants replaces each tenant in due by its reachable servers in one partition.
func (c *Reconciler) expandTenants(ctx context.Context, p store.Partition, due map[fleet.Server]bool) error {
	for _, tenant := range slices.Collect(maps.Keys(due)) {
		if tenant.ID != "" {
			continue
		}
		for record, err := range store.All(ctx, c.store, p, store.Range{Prefix: tenant.Key(), Limit: paging.PageSize}) {
			if err != nil {
				return err
			}
			// If the record cannot be decoded, reconciling that one server reports the error.
			if agent := new(recordv1.Agent); store.Decode(record, agent) != nil || reachable(agent.GetAgent()) {
				due[fleet.ServerOfKey(record.Key)] = true
			}
		}
		delete(due, tenant)
	}
	return nil
}

// reconcileAll reconciles the servers in due, and deletes from it those that succeed.
func (c *Reconciler) reconcileAll(ctx context.Context, p *partition, due map[fleet.Server]bool) error {
	var mu sync.Mutex // guards due and p.openJobs
	var group errgroup.Group
	group.SetLimit(serversAtOnce)
	for _, server := range slices.Collect(maps.Keys(due)) {
		if server.ID == "" { // a tenant that could not be expanded
			continue
		}
		group.Go(func() error {
			open, err := c.reconcile(ctx, server)
			if err != nil {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			delete(due, server)
			for _, id := range open {
				p.openJobs[id] = server
			}
			return nil
		})
	}
	return group.Wait()
}

// reachable reports whether an agent is a connected yak-agent. A disconnected agent gets no jobs, so
// that on its return it gets only what is desired then, and not each version in between.
func reachable(a *apiv1.Agent) bool {
	return !fleet.IsExternal(a) && fleet.PresenceOf(a) == waves.Connected
}
