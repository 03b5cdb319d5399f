package issuer

import (
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// pruneAfter lets time pass, and then prunes with a day's retention.
func (s *site) pruneAfter(d time.Duration) {
	time.Sleep(d)
	for p := range store.Partition(store.Partitions) {
		expect.OK(s.Prune(s.ctx, p, time.Now().Add(-day)))
	}
}

func TestTokensOfNoMoreUseLeaveNothingBehindAndLetNobodyIn(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		spent, expired, revoked := s.token(&apiv1.CreateTokenRequest{Ttl: durationpb.New(365 * day)}), s.token(nil), s.token(nil)
		member := s.bound(spent)
		s.reserved(revoked)
		s.revokeToken(revoked)
		s.pruneAfter(day - time.Minute)
		if n := len(s.tokens(s.admin)); n != 3 {
			t.Fatalf("%d of 3 tokens are left within the retention", n)
		}
		s.pruneAfter(2 * time.Hour)
		if left := expect.Must(store.ScanAcross(s.ctx, s.store, store.Range{Prefix: "enrollment/", Limit: 10})); len(left) > 0 {
			t.Errorf("%s is left", left[0].Key)
		}
		for _, token := range []string{spent, expired, revoked} {
			wantRefusal(t, newHost().enroll(s, token), "unknown")
		}
		expect.OK(member.renew(s))
	})
}

func TestATokenIsKeptWhileAnybodyCanNeedIt(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		open := s.token(&apiv1.CreateTokenRequest{Ttl: durationpb.New(365 * day), Uses: 2})
		s.bound(open)
		halfUsed, opampToken := s.token(nil), s.token(&apiv1.CreateTokenRequest{Protocol: fleet.OpAMP})
		slow := s.reserved(halfUsed)
		expect.OK(s.Spend(s.ctx, expect.Must(s.Bearer(s.ctx, opampToken, fleet.OpAMP)), serverID, remote))

		s.pruneAfter(window)
		expect.OK(slow.enroll(s, halfUsed))
		s.pruneAfter(window)
		expect.OK(slow.renew(s))
		s.bound(open)
		expect.Must(s.Bearer(s.ctx, opampToken, fleet.OpAMP))
	})
}

func TestAnUnrecognisedAgentIsReportedAgainAfterTheRetention(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		h, restored := s.bound(s.token(nil)), s.gateway(newStore(t))
		for i, want := range []int{1, 1, 2} {
			wantRefusal(t, restored.Bind(s.ctx, h.id), "unrecognised")
			if got := len(restored.events(audit.AgentUnrecognised)); got != want {
				t.Errorf("after %d tries there are %d reports, want %d", i+1, got, want)
			}
			restored.pruneAfter(day/2 + time.Minute)
		}
	})
}
