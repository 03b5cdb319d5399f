// Package simulated runs a gateway's store, fleet, job engine and batches in a child process of the benchmark, with
// agents that are answered inside that process. It has no sockets, TLS or signed frames, so one machine can hold a
// fleet of 100,000.
package simulated

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/checksum"
	"github.com/yakgate/yakgate/jobs/batch"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// heartbeat is longer than a run, so the agents need send none. What idle agents cost is measured elsewhere.
const heartbeat = time.Hour

// gateway is the services that a batch uses, on the embedded store.
type gateway struct {
	access   *access.Service
	cluster  *cluster.Cluster
	presence *fleet.Presence
	fleet    *fleet.Directory
	jobs     *engine.Service
	batches  *batch.Service
	owner    access.Principal
}

// openGateway makes a new installation in a folder. It stays open until the process ends.
func openGateway(ctx context.Context, dir string) (*gateway, error) {
	credentials := filepath.Join(dir, "credentials")
	if _, err := keyring.Init(credentials); err != nil {
		return nil, err
	}
	keys, err := keyring.Open(credentials, nil)
	if err != nil {
		return nil, err
	}
	file, err := boltstore.Open(filepath.Join(dir, "store.db"))
	if err != nil {
		return nil, err
	}
	db, err := checksum.Open(ctx, file, nil)
	if err != nil {
		return nil, err
	}
	g := &gateway{access: access.New(db, keys), cluster: cluster.New(cluster.Config{Store: db})}
	g.presence = fleet.NewPresence(fleet.PresenceConfig{Store: db, Cluster: g.cluster, Heartbeat: heartbeat})
	g.fleet = fleet.NewDirectory(db, g.presence)
	g.jobs, err = engine.New(engine.Config{Store: db, Keys: keys, Fleet: g.fleet, Cluster: g.cluster, Access: g.access})
	if err != nil {
		return nil, err
	}
	g.batches = batch.New(batch.Config{
		Store: db, Keys: keys, Fleet: g.fleet, Cluster: g.cluster, Access: g.access, Jobs: g.jobs,
	})
	secret, err := g.access.Bootstrap(ctx)
	if err != nil {
		return nil, err
	}
	g.owner, err = g.access.Authenticate(ctx, secret, "")
	return g, err
}

// start adds the gateway's background work to a group.
func (g *gateway) start(ctx context.Context, group *errgroup.Group) {
	for _, run := range []func(context.Context) error{g.cluster.Run, g.presence.Run, g.jobs.Run, g.batches.Run} {
		group.Go(func() error { return run(ctx) })
	}
}

// pingAll runs one PING on every agent in one wave, and fails unless all succeed.
func (g *gateway) pingAll(ctx context.Context, agents int) error {
	b, err := g.batches.CreateBatch(ctx, g.owner, &apiv1.CreateBatchRequest{All: true, Type: "PING", MaxParallel: "100%"})
	if err != nil {
		return err
	}
	if b.GetPlan().GetWaves() != 1 {
		return errors.New("the batch has more than one wave")
	}
	err = g.batches.WatchBatch(ctx, g.owner, &apiv1.WatchBatchRequest{Id: b.GetId()}, func(latest *apiv1.Batch) error {
		b = latest
		return nil
	})
	if err == nil && int(b.GetCounts().GetSucceeded()) != agents {
		return fmt.Errorf("the batch did not succeed on all %d agents: %v", agents, b.GetCounts())
	}
	return err
}
