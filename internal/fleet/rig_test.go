package fleet_test

import (
	"cmp"
	"context"
	"crypto/x509"
	"math/big"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/fleettest"
)

// testGateway is one gateway's fleet, running on a fake clock.
type testGateway struct {
	fleettest.Fleet
	t      *testing.T
	db     store.Store
	admin  fleet.Caller
	stop   func()
	cursor string
}

// onGateway runs a test, and then checks that the fleet's indexes agree with its records.
func onGateway(t *testing.T, test func(*testing.T, *testGateway)) {
	synctest.Test(t, func(t *testing.T) {
		db := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "store")))
		defer db.Close()
		g := &testGateway{t: t, db: db, admin: fleet.Caller{TenantID: "tenant", Actor: "key:ops/1"}, stop: func() {}}
		g.restart()
		defer func() { g.stop() }()
		test(t, g)
		for p := range store.Partition(store.Partitions) {
			expect.OK(db.Snapshot(t.Context(), p, func(v store.View) error {
				for _, found := range expect.Must(fleet.Index().Check(t.Context(), db, p, v)) {
					t.Errorf("%s: %s", found.Key, found.Problem)
				}
				return nil
			}))
		}
	})
}

// restart replaces the gateway with one that has only the store.
func (g *testGateway) restart() {
	g.stop()
	g.Fleet = fleettest.New(g.db)
	ctx, cancel := context.WithCancel(g.t.Context())
	var running sync.WaitGroup
	running.Go(func() { g.Run(ctx) })
	g.stop = func() { cancel(); running.Wait() }
	synctest.Wait()
}

// limitedTo returns a caller who sees only the agents whose label "team" has a value.
func (g *testGateway) limitedTo(team string) fleet.Caller {
	return fleet.Caller{TenantID: g.admin.TenantID, MaySee: func(labels map[string]string) bool { return labels["team"] == team }}
}

// enrol registers an agent of the team "a". An empty ID is replaced by a random one.
func (g *testGateway) enrol(name, serverID string) signing.Identity {
	id := signing.Identity{TenantID: g.admin.TenantID, ServerID: cmp.Or(serverID, uuid.NewString()), AgentID: uuid.NewString()}
	registration := fleet.Registration{Identity: id, Name: name, Labels: map[string]string{"team": "a"}, Replace: true}
	expect.OK(g.Directory.Register(g.t.Context(), registration))
	return id
}

func (g *testGateway) connect(id signing.Identity, hello *agentv1.AgentHello) *fleet.Claim {
	time.Sleep(time.Millisecond) // Each hello must be newer than the last.
	hello.InstanceId = "instance"
	return expect.Must(g.Presence.Connect(g.t.Context(), fleet.Connection{
		Identity: id, Certificate: &x509.Certificate{SerialNumber: big.NewInt(1)}, Hello: hello, Transport: "grpc",
		SentAt: time.Now(), End: func(error) {},
	}))
}

func (g *testGateway) get(name string) *apiv1.Agent {
	synctest.Wait()
	return expect.Must(g.Directory.Get(g.t.Context(), g.admin, name))
}

// newEvents returns the events of some types that have been logged since its last call.
func (g *testGateway) newEvents(types ...string) []*apiv1.Event {
	synctest.Wait()
	filter := audit.Filter{TenantID: g.admin.TenantID, Types: types}
	events, next, _, err := audit.NewReader(g.db).List(g.t.Context(), filter, g.cursor, paging.PageSize)
	expect.OK(err)
	g.cursor = next
	return events
}
