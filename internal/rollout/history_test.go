package rollout

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func (s *site) latest(name string) *apiv1.Rollout {
	return expect.Must(s.GetRollout(s.ctx, s.owner, &apiv1.GetRolloutRequest{Id: name}))
}

func TestAGoodRollOutCanBeRolledBackAfterAFailedOne(t *testing.T) {
	for name, old := range map[string]bool{"new": false, "stored by v0.1.0": true} {
		t.Run(name, func(t *testing.T) {
			run(t, 1, func(_ *testing.T, s *site) {
				s.settle(request("main", "a: 1"))
				s.settle(request("main", "a: 2"))
				good := s.latest("main")
				s.after(ages, s.apply(request("main", "a: bad")), "rolled_back: c0=failed")
				if old {
					s.storeAsV010(good)
				}
				s.revertible("2")
				// This is `apply --wait || config rollback`, which must not undo the good roll-out.
				refused(s.RollBackConfig(s.ctx, s.owner, &apiv1.RollBackConfigRequest{Name: "main"}))(s.t, fault.WrongState, "name version 1")
				s.revertible("2")
				back := expect.Must(s.RollBackConfig(s.ctx, s.owner, &apiv1.RollBackConfigRequest{Name: "main", Version: "1", Plan: plan()}))
				s.after(ages, back, "succeeded: c0=succeeded")
				s.saw("a: 1,a: 2,a: bad,a: 2,a: 1")
				s.revertible("1")

				// The first change from 1 to 2 is not the one that is in force.
				expect.Must(s.RollBackConfig(s.ctx, s.owner, &apiv1.RollBackConfigRequest{Name: "main", Version: "2", Plan: plan()}))
				time.Sleep(2 * soak)
				s.revertible("2")
			})
		})
	}
}

func TestARepeatedRollBackOfAnOpenRollOutGoesNoFurtherBack(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		s.settle(request("main", "a: 1"))
		s.settle(request("main", "a: 2"))
		s.apply(request("main", "a: 3"))
		back := &apiv1.RollBackConfigRequest{Name: "main"}
		expect.Must(s.RollBackConfig(s.ctx, s.owner, back))
		refused(s.RollBackConfig(s.ctx, s.owner, back))(t, fault.WrongState, "name version 1")
		s.revertible("2")
	})
}

func TestAnOldRollOutNeverShowsTheTextOfAConfigurationThatWasMadeAgain(t *testing.T) {
	for name, old := range map[string]bool{"new": false, "stored by v0.1.0": true} {
		t.Run(name, func(t *testing.T) {
			run(t, 0, func(t *testing.T, s *site) {
				diff := func(r *apiv1.Rollout) *apiv1.DiffConfigResponse {
					return expect.Must(s.DiffConfig(s.ctx, s.owner, &apiv1.DiffConfigRequest{Name: "main", RolloutId: r.GetId()}))
				}
				first, second := s.apply(request("main", "a: 1\n")), s.apply(request("main", "a: 2\n"))
				if old {
					s.storeAsV010(first)
					s.storeAsV010(second)
				}
				if a, b := diff(first).GetDiff(), diff(second).GetDiff(); !strings.Contains(a, "+a: 1") || !strings.Contains(b, "-a: 1\n+a: 2") {
					t.Errorf("the diffs are %q and %q", a, b)
				}
				deletion := expect.Must(s.DeleteConfig(s.ctx, s.owner, &apiv1.DeleteConfigRequest{Name: "main"}))
				for _, text := range []string{"b: 1", "b: 2", "b: 3"} {
					for _, r := range []*apiv1.Rollout{first, second, deletion} {
						if d := diff(r); d.GetDiff() != "" || d.GetUnavailable() == "" {
							t.Errorf("before %q the diff of %v is %v", text, r, d)
						}
					}
					time.Sleep(time.Second)
					s.apply(request("main", text))
				}
				other := &apiv1.DiffConfigRequest{Name: "other", RolloutId: first.GetId()}
				refused(s.DiffConfig(s.ctx, s.owner, other))(t, fault.InvalidArgs, "is a roll-out of main")
			})
		})
	}
}

func TestAPackagesVersionThatWasReplacedIsNotWhatARollOutRevertsTo(t *testing.T) {
	run(t, 0, func(_ *testing.T, s *site) {
		add := func(version, content string) {
			sum := fmt.Sprintf("%x", sha256.Sum256([]byte(content)))
			expect.Must(s.UploadPackage(s.ctx, s.owner, &apiv1.UploadPackageRequest{Sha256: sum, Size: 1, Data: []byte(content)}))
			expect.Must(s.AddPackage(s.ctx, s.owner, &apiv1.AddPackageRequest{Name: "plugin", Kind: "addon", Version: version, Sha256: sum}))
		}
		assign := func(version, content string) {
			add(version, content)
			expect.Must(s.AssignPackage(s.ctx, s.owner, &apiv1.AssignPackageRequest{Name: "plugin", All: true}))
		}
		assign("1", "x")
		assign("2", "y")
		s.add("prod").start()
		assign("3", "z")
		expect.Must(s.AbortRollout(s.ctx, s.owner, &apiv1.AbortRolloutRequest{Id: "plugin"}))
		s.revertible("2")
		expect.Must(s.DeletePackageVersion(s.ctx, s.owner, &apiv1.DeletePackageVersionRequest{Name: "plugin", Version: "1"}))
		add("1", "w")
		s.revertible("")
	})
}

func TestARollOutIsFoundByAPrefixOfItsID(t *testing.T) {
	run(t, 0, func(t *testing.T, s *site) {
		first, second := s.apply(request("main", "a: 1")), s.apply(request("main", "a: 2"))
		shared := first.GetId()[:4]
		if got := s.latest(strings.ToUpper(first.GetId()[:30])); got.GetId() != first.GetId() {
			t.Errorf("got %v", got)
		}
		refused(s.GetRollout(s.ctx, s.owner, &apiv1.GetRolloutRequest{Id: shared}))(t, fault.InvalidArgs, second.GetId())
		narrow := s.owner
		narrow.Selector = expect.Must(selector.Parse("env=test"))
		refused(s.GetRollout(s.ctx, narrow, &apiv1.GetRolloutRequest{Id: shared}))(t, fault.NotFound, "no roll-out")

		for prefix, want := range map[string]int{shared: 2, second.GetId()[:30]: 1, second.GetId(): 1, "ffff": 0} {
			if got := expect.Must(s.ListRollouts(s.ctx, s.owner, &apiv1.ListRolloutsRequest{IdPrefix: prefix})).GetRollouts(); len(got) != want {
				t.Errorf("%s lists %v", prefix, got)
			}
		}
		refused(s.ListRollouts(s.ctx, s.owner, &apiv1.ListRolloutsRequest{IdPrefix: "x/"}))(t, fault.InvalidArgs, "id_prefix")
		if named := s.apply(request(shared, "a: 1")); s.latest(shared).GetId() != named.GetId() {
			t.Error("an item's name did not win over a prefix")
		}
	})
}
