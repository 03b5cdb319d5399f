package access

import (
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAPrefixOfTwoKeysRevokesNeither(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		var first, second *apiv1.CreateKeyResponse
		var prefix string
		for seen := map[string]*apiv1.CreateKeyResponse{}; first == nil; seen[prefix] = second {
			second = expect.Must(s.CreateKey(s.ctx, s.owner, &apiv1.CreateKeyRequest{Name: "k", Role: viewer}))
			prefix = second.GetKey().GetId()[:idprefix.MinLength]
			first = seen[prefix]
		}
		err := s.revoke(s.owner, prefix)
		for _, made := range []*apiv1.CreateKeyResponse{first, second} {
			expect.Fault(t, err, fault.InvalidArgs, made.GetKey().GetId())
			expect.Must(s.Authenticate(s.ctx, made.GetSecret(), ""))
		}
	})
}
