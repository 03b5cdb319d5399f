package opamp_test

import (
	"strings"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

// awaitRestore waits until a rolled-back roll-out gives a reason with some words for its only target.
// With no words, it waits until the target is restored.
func (g *site) awaitRestore(t *testing.T, r *apiv1.Rollout, words string) {
	t.Helper()
	testbed.Eventually(t, "the rollback says "+words, func() bool {
		now, err := g.rollouts.GetRollout(t.Context(), &apiv1.GetRolloutRequest{Id: r.GetId()})
		check(t, err)
		if words == "" {
			return now.GetRestoredAt() != nil
		}
		return len(now.GetNotRestored()) == 1 && strings.Contains(now.GetNotRestored()[0].GetRestoreReason(), words)
	})
}

func (g *site) abort(t *testing.T, r *apiv1.Rollout) {
	t.Helper()
	_, err := g.rollouts.AbortRollout(t.Context(), &apiv1.AbortRolloutRequest{Id: r.GetId()})
	check(t, err)
}

func TestAnAgentThatHasNotAnsweredAnOfferIsNotRestoredByItsOldStatus(t *testing.T) {
	t.Parallel()
	g := start(t)
	g.apply("a", "a: 1", 0)
	g.apply("b", "b: 1", 0)
	a, b := g.agent("a", g.token("a")), g.agent("b", g.token("b"))
	a.say(configStatus(a.begin(), applied))
	b.say(configStatus(b.begin(), applied))
	r := g.apply("a", "a: 2", 0)
	offer := a.pollFor("the configuration", hasConfig)
	g.abort(t, r)
	wantNothing(t, a.poll())

	// b is never sent its change. By the time that b counts as restored, so would a.
	later := g.apply("b", "b: 2", 0)
	g.abort(t, later)
	g.awaitRestore(t, later, "")
	g.awaitRestore(t, r, "not confirmed")

	old := a.say(configStatus(offer, applied))
	a.say(configStatus(old, applied))
	g.awaitRestore(t, r, "")
}

func TestAFirstConfigurationOrProgramStaysUntilAnotherIsRolledOut(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	config := g.apply("a", "a: 1", 3600)
	a.say(configStatus(a.pollFor("the configuration", hasConfig), applied))
	program := g.assign("a", "collector", "top-level", "1", "content")
	a.pollFor("the package", func(m *down) bool { return m.GetPackagesAvailable() != nil })
	g.abort(t, config)
	g.abort(t, program)
	wantNothing(t, a.poll())
	g.awaitRestore(t, config, "no earlier version")
	g.awaitRestore(t, program, "no earlier version")

	g.apply("a", "a: 2", 0)
	a.say(configStatus(a.pollFor("the configuration", hasConfig), applied))
	g.awaitRestore(t, config, "")
}
