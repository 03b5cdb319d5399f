package fleet_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/namepattern"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func (g *testGateway) wantNamed(c fleet.Caller, entry, want string) {
	g.t.Helper()
	agents, err := g.Directory.Named(g.t.Context(), c, []string{entry})
	var names []string
	for _, r := range agents {
		names = append(names, r.GetAgent().GetName())
	}
	if got := strings.Join(slices.Sorted(slices.Values(names)), ","); got != want {
		g.t.Errorf("%s stands for %q, %v; want %q", entry, got, err, want)
	}
}

func TestAListRefusesARevokedAgentAndAPatternLeavesItOut(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		g.enrol("web-1", "")
		g.enrol("web-2", "")
		expect.Must(g.Directory.Revoke(t.Context(), g.admin, &apiv1.RevokeAgentRequest{Name: "web-2"}))
		g.wantNamed(g.admin, "web-*", "web-1")
		expect.Fault(t, expect.Err(g.Directory.Named(t.Context(), g.admin, []string{"web-1", "web-2"})), fault.WrongState, "revoked")
	})
}

func TestAPatternDoesNotRevealAHiddenAgent(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		g.enrol("web-1", "")
		expect.Fault(t, expect.Err(g.Directory.Named(t.Context(), g.limitedTo("b"), []string{"web-*"})), fault.NotFound, "web-*")
	})
}

func TestAPatternMatchesExternalAgentsOnlyIfItMatchesNoNativeOne(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		g.enrol("web-1", "")
		external := fleet.ExternalAgent{Protocol: fleet.OpAMP, Description: fleet.Description{Name: "web-otel"}}
		expect.OK(g.Directory.RegisterExternal(t.Context(), fleet.ExternalServer(g.admin.TenantID, fleet.OpAMP, "key"), external))
		g.wantNamed(g.admin, "web-*", "web-1")
		g.wantNamed(g.admin, "*-otel", "web-otel")
	})
}

func TestAListPastItsLimitsIsRefused(t *testing.T) {
	numbered := func(format string, n int) (entries []string) {
		for i := range n {
			entries = append(entries, fmt.Sprintf(format, i))
		}
		return entries
	}
	onGateway(t, func(t *testing.T, g *testGateway) {
		for words, entries := range map[string][]string{
			"entries, and the limit":  numbered("web-%d", namepattern.ListEntries+1),
			"patterns, and the limit": numbered("web-%d*", namepattern.ListPatterns+1),
			"must have from 1":        {""},
			"bytes":                   {strings.Repeat("*", wirelimit.NameBytes+1)},
		} {
			expect.Fault(t, expect.Err(g.Directory.Named(t.Context(), g.admin, entries)), fault.InvalidArgs, words)
		}
	})
}
