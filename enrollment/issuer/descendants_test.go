package issuer

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// keyOf makes an operator's key, and returns its principal.
func (s *site) keyOf(callers *access.Service) access.Principal {
	created := expect.Must(callers.CreateKey(s.ctx, s.admin, &apiv1.CreateKeyRequest{Name: "k", Role: apiv1.Role_ROLE_OPERATOR}))
	p := s.admin
	p.KeyID, p.Name = created.GetKey().GetId(), "k"
	return p
}

func TestRevokingAKeysTokensNamesTheirAgentsEvenAfterRetention(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		callers := access.New(s.store, s.keys)
		defer callers.Close()
		thief := *s
		thief.admin = s.keyOf(callers)
		early := s.bound(thief.token(nil))
		time.Sleep(time.Second)
		expect.OK(s.Prune(s.ctx, store.PartitionOf(tenantID), time.Now()))
		open, innocent := thief.token(&apiv1.CreateTokenRequest{Uses: 5}), s.token(&apiv1.CreateTokenRequest{Uses: 2})
		bound, reserved := s.bound(open), s.reserved(open)
		s.bound(innocent)

		past := append(s.events(audit.TokenCreated), s.events(audit.TokenUsed)...)
		for range 2 {
			answer := new(apiv1.Revocation)
			expect.OK(s.RevokeMadeBy(s.ctx, s.admin, map[string]bool{thief.admin.KeyID: true}, past, answer))
			var got []string
			for _, a := range answer.GetAgents() {
				got = append(got, a.GetServerId())
			}
			want := []string{early.id.ServerID, bound.id.ServerID, reserved.id.ServerID}
			slices.Sort(got)
			slices.Sort(want)
			if !slices.Equal(got, want) || len(answer.GetTokens()) != 1 || len(s.events(audit.TokenRevoked)) != 1 {
				t.Errorf("got %v, want one token and the agents %v", answer, want)
			}
		}
		wantRefusal(t, newHost().enroll(s, open), "revoked")
		s.bound(innocent)
	})
}

// beforeCommit runs a function just before the next commit.
type beforeCommit struct {
	store.Store
	run func()
}

func (s *beforeCommit) Commit(ctx context.Context, c store.Commit) error {
	run := s.run
	s.run = func() {}
	run()
	return s.Store.Commit(ctx, c)
}

func TestAKeyThatIsRevokedWhileItMakesATokenDoesNotGetIt(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		callers := access.New(s.store, s.keys)
		defer callers.Close()
		stolen := s.keyOf(callers)
		racing := s.gateway(&beforeCommit{s.store, func() {
			expect.Must(callers.RevokeKey(s.ctx, s.admin, &apiv1.RevokeKeyRequest{Id: stolen.KeyID}))
		}})
		expect.Fault(t, expect.Err(racing.CreateToken(s.ctx, stolen, nil)), fault.Unauthorized, "was revoked")
		if tokens := s.tokens(s.admin); len(tokens) != 1 || !isRevoked(tokens[0]) {
			t.Errorf("the tokens are %v", tokens)
		}
	})
}
