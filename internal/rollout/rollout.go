// Package rollout keeps versioned configurations and packages, says which each
// agent should have, and moves a fleet from one assignment to the next in waves.
//
// It knows no protocol: whoever talks to an agent asks what is desired, and reports
// what the agent says. What is desired follows from the stored items alone, so a
// wave, a promotion and a rollback are each one commit, and an agent that joins or
// returns needs no step of its own.
package rollout

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/signing/keyring"
)

const (
	// pollInterval is how late an open roll-out may notice a deadline.
	pollInterval = 500 * time.Millisecond
	// sweepInterval is how late a lost hint, or a partition's new owner, may be noticed.
	sweepInterval = 15 * time.Second
	// tidyInterval is the same for retention.
	tidyInterval = time.Hour
)

// Config is what a Service needs. Only Logger is optional.
type Config struct {
	Store   store.Store
	Keys    *keyring.Keyring
	Fleet   *fleet.Directory
	Cluster *cluster.Cluster
	Access  *access.Service
	Logger  *slog.Logger
}

// Service is safe for concurrent use.
type Service struct {
	Config
	// Inspect, if it is set before the Service is used, asks an agent for a File as
	// it is now. The text has its secrets hidden.
	Inspect func(ctx context.Context, server fleet.Server, file Item) (text string, same bool, err error)

	mu       sync.Mutex // guards what follows
	catalogs map[string]*cached
	watchers map[fleet.Server]map[*watcher]struct{}
}

// New returns a Service. Roll-outs advance, and watchers are woken, only while Run runs.
func New(c Config) *Service {
	if c.Cluster == nil {
		c.Cluster = cluster.New(cluster.Config{Store: c.Store})
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	return &Service{Config: c, catalogs: map[string]*cached{}, watchers: map[fleet.Server]map[*watcher]struct{}{}}
}

// Run drives the roll-outs of the partitions that this gateway owns, until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	var wg sync.WaitGroup
	for p := range store.Partition(store.Partitions) {
		wg.Go(func() { s.tend(ctx, p) })
	}
	wg.Wait()
	return nil
}

// tender is what one partition's goroutine remembers.
type tender struct {
	*Service
	partition store.Partition
	revisions map[string]store.Version // by tenant
	drivers   map[string]*driver       // by roll-out
	tidied    time.Time
}

func (s *Service) tend(ctx context.Context, p store.Partition) {
	news := make(chan struct{}, 1)
	defer s.Store.Subscribe(p, topic, func(store.Wake) {
		select {
		case news <- struct{}{}:
		default:
		}
	})()
	defer s.Store.Subscribe(p, fleet.ChangesTopic, func(w store.Wake) { s.wake(fleet.ServerOfKey(string(w.Payload))) })()
	t := &tender{Service: s, partition: p, revisions: map[string]store.Version{}}
	for warned := (time.Time{}); ; {
		began, wait := time.Now(), sweepInterval
		open, err := t.round(ctx)
		if err != nil && ctx.Err() == nil && time.Since(warned) >= sweepInterval {
			warned = time.Now()
			s.Logger.Warn("roll-outs are held up; trying again", "partition", p, "error", err)
		}
		if open || fault.IsRetryable(err) {
			wait = pollInterval
		}
		// A large wave's reports come without a pause, so a round is followed by as long a rest.
		rest := time.After(min(time.Since(began), pollInterval))
		select {
		case <-ctx.Done():
			return
		case <-news:
			<-rest
		case <-time.After(wait):
		}
	}
}

// round wakes the watchers of the tenants whose items have changed, and steps their
// open roll-outs. One that fails holds up no other.
func (t *tender) round(ctx context.Context) (open bool, trouble error) {
	drivers := map[string]*driver{}
	defer func() { t.drivers = drivers }()
	for record, err := range store.All(ctx, t.Store, t.partition, store.Range{Prefix: revisionPrefix, Limit: paging.PageSize}) {
		if err != nil {
			return open, err
		}
		tenant := record.Key[len(revisionPrefix):]
		c, err := t.catalogAt(ctx, tenant, record.Version)
		if err != nil {
			trouble = err
			continue
		}
		if t.revisions[tenant] != record.Version {
			t.revisions[tenant] = record.Version
			t.wakeTenant(tenant)
		}
		for _, e := range c.entries {
			if !isOpen(e.GetRolloutState()) {
				continue
			}
			if open = true; !t.Cluster.Owns(t.partition) {
				continue
			}
			id := e.GetRolloutId()
			if drivers[id] = t.drivers[id]; drivers[id] == nil {
				drivers[id] = &driver{Service: t.Service, tenant: tenant, id: id, since: time.Now()}
			}
			if err := drivers[id].step(ctx); err != nil {
				trouble = err
			}
		}
	}
	if trouble == nil && time.Since(t.tidied) > tidyInterval && t.Cluster.Owns(t.partition) {
		t.tidied = time.Now()
		trouble = t.tidy(ctx, t.partition, t.tidied)
	}
	return open, trouble
}
