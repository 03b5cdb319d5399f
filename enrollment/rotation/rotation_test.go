package rotation

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/yakgate/yakgate/internal/audit/seal"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/internal/store/rekey"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// slowStore is a shared store whose commits take as long as a test says.
type slowStore struct {
	store.Store
	delay atomic.Int64
}

func (s *slowStore) Shared() bool { return true }

func (s *slowStore) Commit(ctx context.Context, c store.Commit) error {
	time.Sleep(time.Duration(s.delay.Load()))
	return s.Store.Commit(ctx, c)
}

type gateway struct {
	*Rotator
	t   *testing.T
	dir string
	db  *slowStore
}

func run(t *testing.T, test func(*testing.T, *gateway)) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		db := expect.Must(boltstore.Open(filepath.Join(dir, "store.db")))
		defer db.Close()
		test(t, join(t, dir, &slowStore{Store: db}))
	})
}

func join(t *testing.T, dir string, db *slowStore) *gateway {
	keys, members := expect.Must(keyring.Open(dir, nil)), cluster.New(cluster.Config{Store: db})
	members.Advertise(func(g *recordv1.Gateway) { g.CredentialsGeneration = keys.Generation() })
	expect.OK(members.Join(t.Context()))
	return &gateway{t: t, dir: dir, db: db, Rotator: &Rotator{
		Keys: keys, Cluster: members, Store: db,
		Mover:  &rekey.Mover{Store: db, Keys: keys, Rules: []rekey.Rule{seal.RekeyRule(keys)}},
		Sealer: seal.New(seal.Config{Store: db, Keys: keys, Dir: filepath.Join(dir, "audit")}),
	}}
}

// peer joins another gateway, with a copy of the credentials.
func (g *gateway) peer() *gateway {
	dir := g.t.TempDir()
	expect.OK(os.CopyFS(filepath.Join(dir, "credentials"), os.DirFS(filepath.Join(g.dir, "credentials"))))
	return join(g.t, dir, g.db)
}

func (g *gateway) advance() error {
	return expect.Err(g.Advance(g.t.Context(), accesstest.Owner("acme")))
}

func (g *gateway) write(n int) {
	expect.OK(store.Update(g.t.Context(), g.Store, 1, func(tx *store.Txn) error {
		for i := range n {
			expect.OK(macrecord.Save(g.Keys, tx, fmt.Sprintf("k%05d", i), wrapperspb.Bool(true)))
		}
		return nil
	}))
}

func (g *gateway) read(i int) error {
	return expect.Err(macrecord.Read(g.t.Context(), g.Keys, g.Store, 1, fmt.Sprintf("k%05d", i), new(wrapperspb.BoolValue)))
}

func TestTheLastPhaseRefusesWithACountUntilEveryRecordHasMoved(t *testing.T) {
	run(t, func(t *testing.T, g *gateway) {
		const left = 100
		g.write(rekey.RekeyStepRecords + left)
		expect.OK(g.advance())
		expect.OK(g.advance())
		g.db.delay.Store(int64(RetireWait / 8)) // so that each partition gets one step
		err := g.advance()
		expect.Fault(t, err, fault.WrongState, "still under the old keys")
		if err == nil || fault.From(err).Details["records_left"] != strconv.Itoa(left) || g.Keys.Phase() != keyring.Activated {
			t.Fatalf("got %v in the phase %s, want a count of %d", err, g.Keys.Phase(), left)
		}
		g.db.delay.Store(0)
		expect.OK(g.advance())
		expect.OK(g.read(0))
		expect.OK(g.read(rekey.RekeyStepRecords + left - 1))
	})
}

func TestRecordsMoveInTheBackgroundOnceEveryGatewayWritesUnderTheNewSecret(t *testing.T) {
	run(t, func(t *testing.T, g *gateway) {
		expect.OK(g.advance())
		late := g.peer()
		expect.OK(g.advance())
		expect.Fault(t, g.advance(), fault.WrongState, late.Cluster.ID()+" has generation 2")
		ctx, stop := context.WithCancel(t.Context())
		stopped := make(chan error)
		go func() { stopped <- g.Run(ctx) }()
		time.Sleep(time.Minute)
		late.write(1)
		late.Cluster.Leave(ctx)
		expect.OK(g.Cluster.Refresh(ctx))
		time.Sleep(time.Minute)
		stop()
		expect.OK(<-stopped)
		for p := range store.Partition(store.Partitions) {
			if !expect.Must(g.Mover.Step(t.Context(), p, 3)).Done {
				t.Errorf("partition %d is not done", p)
			}
		}
		expect.OK(g.advance())
		expect.OK(g.read(0))
	})
}

func TestAGatewayThatARotationLeftBehindStops(t *testing.T) {
	run(t, func(t *testing.T, g *gateway) {
		away := g.peer()
		expect.OK(away.Cluster.Refresh(t.Context()))
		stopped := make(chan error, 1)
		go func() { stopped <- away.Run(t.Context()) }()
		synctest.Wait()
		away.Cluster.Leave(t.Context()) // as if the others had taken it for dead
		expect.OK(g.advance())
		expect.OK(CheckCredentials(t.Context(), away.Store, away.Keys))
		expect.OK(g.advance())
		expect.OK(away.Cluster.Join(t.Context()))
		select {
		case err := <-stopped:
			expect.Fault(t, err, fault.WrongState, "has generation 1 of the credentials, and the store needs 2")
		case <-time.After(time.Minute):
			t.Fatal("the gateway goes on")
		}
	})
}
