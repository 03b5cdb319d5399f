package issuer

import (
	"strconv"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/selector"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAPrefixRevokesATokenOnlyIfTheCallerSeesNoOtherWithIt(t *testing.T) {
	t.Parallel()
	run(t, func(t *testing.T, s *site) {
		var first, second *apiv1.Token
		var prefix string
		for seen := map[string]*apiv1.Token{}; first == nil; seen[prefix] = second {
			req := &apiv1.CreateTokenRequest{Labels: map[string]string{"n": strconv.Itoa(len(seen))}}
			second = expect.Must(s.CreateToken(s.ctx, s.admin, req)).GetToken()
			prefix = second.GetId()[:idprefix.MinLength]
			first = seen[prefix]
		}
		req := &apiv1.RevokeTokenRequest{Id: prefix}
		for _, token := range []*apiv1.Token{first, second} {
			expect.Fault(t, expect.Err(s.RevokeToken(s.ctx, s.admin, req)), fault.InvalidArgs, token.GetId())
		}
		for _, token := range s.tokens(s.admin) {
			if isRevoked(token) {
				t.Errorf("%s is revoked", token.GetId())
			}
		}
		narrow := s.admin
		narrow.Selector = expect.Must(selector.Parse("n=" + second.GetLabels()["n"]))
		if revoked, err := s.RevokeToken(s.ctx, narrow, req); revoked.GetId() != second.GetId() {
			t.Errorf("a key that sees one of them revoked %v, %v", revoked, err)
		}
	})
}
