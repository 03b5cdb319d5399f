// Package rollout keeps versioned configurations and packages, which it calls items. It says
// which items each agent should have, and moves a fleet from one assignment to the next in waves.
//
// The package knows no protocol. The code that talks to an agent asks what is desired, and
// reports what the agent says. What is desired is computed from the stored items alone. So a
// wave, a promotion and a rollback are each one commit, and an agent that joins or returns
// needs no step of its own.
package rollout

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/signing/keyring"
)

const (
	// pollInterval is how late an open roll-out may notice a deadline.
	pollInterval = 500 * time.Millisecond
	// sweepInterval is how late a change whose hint was lost may be noticed.
	sweepInterval = 15 * time.Second
	// pruneInterval is how often records that are past their retention are deleted.
	pruneInterval = time.Hour
)

// Config is what a Service needs. Logger and Meter are optional, and only Run needs Cluster.
// Access is needed only for roll-outs that an API key starts, and with an Inspector.
type Config struct {
	Store   store.Store
	Keys    *keyring.Keyring
	Fleet   *fleet.Directory
	Cluster *cluster.Cluster
	Access  *access.Service
	Logger  *slog.Logger
	Meter   metric.Meter
}

// Service is safe for concurrent use.
type Service struct {
	Config
	// Inspector is optional, and must be set before the Service is used.
	Inspector Inspector

	mu       sync.Mutex // guards the fields below
	catalogs map[string]*cached
	watchers map[fleet.Server]map[*watcher]struct{}
}

// New returns a Service. Roll-outs advance, and watchers are notified, only while Run runs.
func New(c Config) *Service {
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	if c.Meter == nil {
		c.Meter = noop.Meter{}
	}
	return &Service{Config: c, catalogs: map[string]*cached{}, watchers: map[fleet.Server]map[*watcher]struct{}{}}
}

// Run drives the roll-outs of the partitions that this gateway owns, and notifies this
// gateway's watchers, until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	agentChanged := func(w store.Wake) { s.notifyServer(fleet.ServerOfKey(string(w.Payload))) }
	for p := range store.Partition(store.Partitions) {
		defer s.Store.Subscribe(p, fleet.ChangesTopic, agentChanged)()
	}
	r := &rounds{Service: s}
	gauge, err := r.observeRestores()
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	for _, w := range []cluster.Worker{
		{Name: "rollouts", Interval: sweepInterval, Topics: []string{topic}, Round: r.stepRollouts},
		{Name: "rollout-watchers", Interval: sweepInterval, Topics: []string{topic}, Round: r.notifyWatchers,
			AllPartitions: true},
		{Name: "rollout-restores", Interval: sweepInterval, Topics: []string{topic}, Round: r.checkRestores},
		{Name: "rollout-prune", Interval: pruneInterval, Round: func(ctx context.Context, l *cluster.Lease) error {
			return s.prune(ctx, l.Partition, time.Now())
		}},
	} {
		group.Go(func() error { return s.Cluster.RunWorker(ctx, w) })
	}
	return cmp.Or(group.Wait(), gauge.Unregister())
}

// rounds is what the workers remember of each partition between rounds.
type rounds struct {
	*Service
	revisions [store.Partitions]map[string]store.Version // by tenant
	drivers   [store.Partitions]map[driverKey]*driver
	// notRestored is how many targets of rolled-back roll-outs may still have the change.
	notRestored [store.Partitions]atomic.Int64
}

// driverKey includes the lease, so that a gateway that regains a partition starts with new drivers.
type driverKey struct {
	lease     *cluster.Lease
	rolloutID string
}

// notifyWatchers notifies the watchers of each tenant whose items have changed.
func (r *rounds) notifyWatchers(ctx context.Context, l *cluster.Lease) error {
	if r.revisions[l.Partition] == nil {
		r.revisions[l.Partition] = map[string]store.Version{}
	}
	notified := r.revisions[l.Partition]
	return r.eachCatalog(ctx, l, func(tenant string, c *catalog) error {
		if notified[tenant] != c.revision {
			notified[tenant] = c.revision
			r.notifyTenant(tenant)
		}
		return nil
	})
}

// stepRollouts takes one step in each open roll-out.
func (r *rounds) stepRollouts(ctx context.Context, l *cluster.Lease) error {
	previous, current := r.drivers[l.Partition], map[driverKey]*driver{}
	r.drivers[l.Partition] = current
	return r.eachCatalog(ctx, l, func(tenant string, c *catalog) (failure error) {
		for _, e := range c.open {
			key := driverKey{l, e.GetRolloutId()}
			current[key] = cmp.Or(previous[key], r.newDriver(tenant, e.GetRolloutId()))
			failure = cmp.Or(current[key].step(ctx), failure)
		}
		return failure
	})
}

// eachCatalog is the body of a round. It calls fn for each tenant of the partition that has had items.
// A failure in one tenant does not hold up the others.
func (s *Service) eachCatalog(ctx context.Context, l *cluster.Lease, fn func(tenant string, c *catalog) error) error {
	began := time.Now()
	var failure error
	for record, err := range store.All(ctx, s.Store, l.Partition, store.Range{Prefix: revisionPrefix, Limit: paging.PageSize}) {
		if err != nil {
			return err
		}
		tenant := record.Key[len(revisionPrefix):]
		c, err := s.catalogAt(ctx, tenant, record.Version)
		if err == nil {
			if len(c.open) > 0 {
				l.RunAgain(pollInterval)
			}
			err = fn(tenant, c)
		}
		failure = cmp.Or(err, failure)
	}
	// Each agent's report is a hint, so a large wave would cause rounds without a break.
	// Resting for as long as the round took leaves half of the time to other work.
	return cmp.Or(failure, backoff.Sleep(ctx, min(time.Since(began), pollInterval)))
}
