package rollout

import (
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// revertible checks that the list and GetRollout mark exactly the roll-outs to the given version, or none for "".
func (s *site) revertible(version string) {
	s.t.Helper()
	marked := ""
	for _, r := range expect.Must(s.ListRollouts(s.ctx, s.owner, &apiv1.ListRolloutsRequest{})).GetRollouts() {
		if got := expect.Must(s.GetRollout(s.ctx, s.owner, &apiv1.GetRolloutRequest{Id: r.GetId()})); got.GetRevertible() != r.GetRevertible() {
			s.t.Errorf("get and list disagree about %v", r)
		}
		if expect.Must(s.rollout(s.ctx, s.owner.TenantID, r.GetId())).GetRevertible() {
			s.t.Errorf("the field was stored in %v", r)
		}
		if r.GetRevertible() {
			marked += r.GetTo().GetVersion()
		}
	}
	if marked != version {
		s.t.Errorf("the revertible roll-outs are those to %q, want %q", marked, version)
	}
}

func TestOnlyTheLatestSuccessfulChangeOfVersionIsRevertible(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		s.settle(request("main", "a: 1"))
		s.revertible("") // nothing was in force before
		s.settle(request("main", "a: 2"))
		s.revertible("2")
		if !s.apply(request("main", "a: 2")).GetRevertible() {
			t.Error("a repeated apply does not say that its roll-out is revertible")
		}
		r := s.apply(request("main", "a: bad"))
		s.revertible("") // another is open
		s.after(ages, r, "rolled_back: c0=failed")
		s.revertible("2")

		req := request("main", "a: 4")
		req.Selector = "name=c0"
		s.settle(req)
		s.revertible("") // the selector changed too
		req.Content, req.Priority = "a: 5", new(int32(1))
		s.settle(req)
		s.revertible("") // the priority changed too
		req.Again = true
		s.settle(req)
		s.revertible("") // the version is the same
		req.Content = "a: 6"
		s.settle(req)
		s.revertible("6")
		s.after(ages, expect.Must(s.DeleteConfig(s.ctx, s.owner, &apiv1.DeleteConfigRequest{Name: "main", Plan: plan()})), "succeeded: c0=succeeded")
		s.revertible("")
	})
}

func TestARollOutIsNotRevertibleOnceTheOldVersionIsDeleted(t *testing.T) {
	run(t, 0, func(_ *testing.T, s *site) {
		const sha256OfX = "2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881"
		expect.Must(s.UploadPackage(s.ctx, s.owner, &apiv1.UploadPackageRequest{Sha256: sha256OfX, Size: 1, Data: []byte("x")}))
		for _, version := range []string{"1", "2"} {
			expect.Must(s.AddPackage(s.ctx, s.owner, &apiv1.AddPackageRequest{Name: "plugin", Kind: "addon", Version: version, Sha256: sha256OfX}))
			expect.Must(s.AssignPackage(s.ctx, s.owner, &apiv1.AssignPackageRequest{Name: "plugin", All: true}))
		}
		s.revertible("2")
		expect.Must(s.DeletePackageVersion(s.ctx, s.owner, &apiv1.DeletePackageVersionRequest{Name: "plugin", Version: "1"}))
		s.revertible("")
	})
}
