package batch

import (
	"testing"

	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/racetest"
)

func TestTwoGatewaysCannotBothTakeTheLastOpenBatch(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		for range OpenBatches - 1 {
			s.submit(&apiv1.CreateBatchRequest{})
		}
		racetest.ForLastPlace(t, s.Store, func(_ int, db store.Store) error {
			config := s.Config
			config.Store = db
			return expect.Err(New(config).CreateBatch(s.ctx, s.owner, shell(&apiv1.CreateBatchRequest{})))
		})
	})
}
