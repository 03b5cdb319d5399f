package access

import (
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestKeysAreDroppedOnlyLongAfterTheyHaveEnded(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer, Ttl: durationpb.New(time.Minute)})
		s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer, Ttl: durationpb.New(24 * time.Hour)})
		_, revoked := s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer})
		time.Sleep(2 * time.Hour)
		if err := s.revoke(s.owner, revoked); err != nil {
			t.Fatal(err)
		}
		for _, want := range []int{3, 2} {
			if err := s.Prune(s.ctx, store.PartitionOf(s.DefaultTenant()), time.Now().Add(-time.Hour)); err != nil || len(s.listed(s.owner)) != want {
				t.Errorf("want %d keys, got %v (%v)", want, s.listed(s.owner), err)
			}
			time.Sleep(2 * time.Hour)
		}
		expect.Fault(t, expect.Err(s.Authenticate(s.ctx, revoked, "")), fault.Unauthorized, "does not know")
	})
}
