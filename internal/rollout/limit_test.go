package rollout

import (
	"fmt"
	"testing"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/rollout/blob"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/racetest"
)

// through returns another gateway's service.
func (s *site) through(db store.Store) *Service {
	config := s.Config
	config.Store = db
	return New(config)
}

func TestTwoGatewaysCannotBothAddTheLastItem(t *testing.T) {
	run(t, 0, func(t *testing.T, s *site) {
		tenant := s.owner.TenantID
		expect.OK(store.Update(s.ctx, s.Store, store.PartitionOf(tenant), func(tx *store.Txn) error {
			for i := range MaxItems - 1 {
				item := &apiv1.Item{Name: fmt.Sprint("old", i), Kind: string(Addon)}
				expect.OK(macrecord.Save(s.Keys, tx, ref{tenant, packages, item.GetName()}.key(), item))
			}
			return nil
		}))
		racetest.ForLastPlace(t, s.Store, func(i int, db store.Store) error {
			return expect.Err(s.through(db).ApplyConfig(s.ctx, s.owner, request(fmt.Sprint("new", i), "a: 1")))
		})
	})
}

func TestTwoGatewaysCannotBothBeginTheLastUpload(t *testing.T) {
	run(t, 0, func(t *testing.T, s *site) {
		begin := func(i int, db store.Store) error {
			req := &apiv1.UploadPackageRequest{Sha256: fmt.Sprintf("%064x", i), Size: wirelimit.PackageBytes}
			return expect.Err(s.through(db).UploadPackage(s.ctx, s.owner, req))
		}
		for i := range blob.TenantPackageBytes/wirelimit.PackageBytes - 1 {
			expect.OK(begin(100+i, s.Store))
		}
		racetest.ForLastPlace(t, s.Store, begin)
	})
}
