package access

import (
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAKeyThatSeesOnlyItsOwnOutputMakesAndManagesNoneThatSeesMore(t *testing.T) {
	run(t, func(t *testing.T, s *site) {
		whole, _ := s.key(s.owner, &apiv1.CreateKeyRequest{Role: viewer})
		parent, _ := s.key(s.owner, &apiv1.CreateKeyRequest{Role: admin, OwnOutputOnly: true})
		child, _ := s.key(parent, &apiv1.CreateKeyRequest{Role: viewer})
		if !whole.MayReadOutputOf(parent.Actor()) || !child.MayReadOutputOf(child.Actor()) {
			t.Error("a key is refused output that it may see")
		}
		if child.MayReadOutputOf(parent.Actor()) || parent.MayReadOutputOf(child.Actor()) {
			t.Error("a key sees the output of another, which has the same name")
		}
		expect.Fault(t, s.revoke(parent, whole.KeyID), fault.NotFound, "")
		owner := &apiv1.CreateKeyRequest{Name: "k", Owner: true, OwnOutputOnly: true}
		expect.Fault(t, expect.Err(s.CreateKey(s.ctx, s.owner, owner)), fault.InvalidArgs, "sees all output")
	})
}
