// Package fleettest wires a gateway's view of the fleet, for the tests of packages that need one.
package fleettest

import (
	"context"
	"sync"

	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
)

// Fleet is the parts of one gateway that know about agents and other gateways.
type Fleet struct {
	Cluster   *cluster.Cluster
	Presence  *fleet.Presence
	Directory *fleet.Directory
}

// New returns a Fleet with the default heartbeat. Agents can connect to it without Run.
func New(s store.Store) Fleet {
	c := cluster.New(cluster.Config{Store: s})
	presence := fleet.NewPresence(fleet.PresenceConfig{Store: s, Cluster: c})
	return Fleet{Cluster: c, Presence: presence, Directory: fleet.NewDirectory(s, presence)}
}

// Run keeps the membership and the agents' presence until ctx ends.
func (f Fleet) Run(ctx context.Context) {
	var wg sync.WaitGroup
	wg.Go(func() { _ = f.Cluster.Run(ctx) })
	wg.Go(func() { _ = f.Presence.Run(ctx) })
	wg.Wait()
}
