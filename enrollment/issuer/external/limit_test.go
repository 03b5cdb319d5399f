package external

import (
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/racetest"
)

func TestTwoGatewaysCannotBothQueueTheLastPendingAgent(t *testing.T) {
	run(t, func(r *rig) {
		// These agents are queued and not in the fleet yet, as in a burst of newcomers.
		ctx, first := r.t.Context(), serverOf(uuid.New())
		expect.OK(r.queueForApproval(ctx, first))
		for range OpAMPPending - 2 {
			expect.OK(r.queueForApproval(ctx, serverOf(uuid.New())))
		}
		racetest.ForLastPlace(r.t, r.Store, func(_ int, db store.Store) error {
			other := &Service{Store: db, Keys: r.Keys, Fleet: r.Fleet, Issuer: r.Issuer}
			return other.queueForApproval(ctx, serverOf(uuid.New()))
		})
		expect.OK(r.queueForApproval(ctx, first)) // it has its place already

		time.Sleep(OpAMPJoining)
		expect.OK(r.queueForApproval(ctx, serverOf(uuid.New()))) // in place of one that never joined
	})
}
