package fleet_test

import (
	"context"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// onGateway then checks that no alias is left behind.
func TestDecommissionedAndExpectedServersAreKeptOnlyForTheirJobs(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		gone, expected := g.enrol("gone", ""), fleet.Server{TenantID: g.admin.TenantID, ID: uuid.NewString()}
		expect.Must(g.Directory.Decommission(t.Context(), g.admin, "gone"))
		expect.OK(store.Update(t.Context(), g.db, expected.Partition(), func(tx *store.Txn) error {
			tx.Save(expected.ExpectedKey(), fleet.NewExpected(expected, nil))
			return nil
		}))
		for _, hasJobs := range []bool{true, false} {
			needed := func(context.Context, fleet.Server) (bool, error) { return hasJobs, nil }
			for p := range store.Partition(store.Partitions) {
				expect.OK(g.Directory.Prune(t.Context(), p, time.Now().Add(time.Hour), needed))
			}
			for _, id := range []string{gone.ServerID, gone.AgentID, expected.ID} {
				if _, err := g.Directory.ServerID(t.Context(), g.admin, id); fault.Is(err, fault.NotFound) == hasJobs {
					t.Errorf("with jobs %v, looking up %s gave %v", hasJobs, id, err)
				}
			}
		}
	})
}
