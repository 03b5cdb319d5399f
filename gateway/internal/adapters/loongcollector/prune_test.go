package loongcollector

import (
	"path/filepath"
	"testing"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestALedgerIsDroppedWithItsAgent(t *testing.T) {
	ctx, db := t.Context(), expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "db")))
	defer db.Close()
	agents, tenantID := fleet.NewDirectory(db, nil), uuid.NewString()
	for _, stored := range []bool{true, false} {
		server := fleet.Server{TenantID: tenantID, ID: uuid.NewString()}
		if stored {
			identity := signing.Identity{TenantID: tenantID, ServerID: server.ID, AgentID: uuid.NewString()}
			expect.OK(agents.Register(ctx, fleet.Registration{Identity: identity, Name: "web"}))
		}
		key := ledgerPrefix + server.String()
		expect.OK(store.Update(ctx, db, server.Partition(), func(tx *store.Txn) error {
			tx.Save(key, &recordv1.LoongCollectorLedger{Unconfirmed: map[string]string{"job": "instance"}})
			return nil
		}))
		expect.OK(Prune(ctx, db, agents, server.Partition()))
		if kept := expect.Must(db.Get(ctx, server.Partition(), key))[0].Version != 0; kept != stored {
			t.Errorf("the agent is stored: %t, and its ledger is kept: %t", stored, kept)
		}
	}
}
