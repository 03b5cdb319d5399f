package fleet_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func (g *testGateway) rename(name, newName string) error {
	return expect.Err(g.Directory.Rename(g.t.Context(), g.admin, &apiv1.RenameAgentRequest{Name: name, NewName: newName}))
}

func TestANewNameOutlastsReconnectsAndReinstalls(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		id := g.enrol("old", "")
		claim := g.connect(id, new(agentv1.AgentHello))
		expect.OK(g.rename("old", "New"))
		expect.OK(g.rename("new", "New"))
		events := g.newEvents(audit.AgentRenamed)
		if len(events) != 1 || events[0].GetActor() != g.admin.Actor ||
			!audit.HasDetails(events[0], map[string]string{"name": "New", "previous_name": "old"}) {
			t.Errorf("a rename and its repeat logged %v", events)
		}

		statuses := make(chan string, 1)
		go func() {
			_ = g.Directory.WatchStatus(t.Context(), g.admin, "", func(s *apiv1.AgentStatus) error {
				statuses <- s.GetName()
				return nil
			})
		}()
		synctest.Wait()
		expect.OK(claim.Heartbeat(new(agentv1.AgentHeartbeat)))
		if name := <-statuses; name != "New" {
			t.Errorf("its heartbeat has the name %q", name)
		}

		g.connect(id, new(agentv1.AgentHello))
		g.enrol("old", id.ServerID)
		if a := g.get("NEW"); a.GetServerId() != id.ServerID || a.GetName() != "New" {
			t.Errorf("the new name finds %v", a)
		}
		expect.Fault(t, expect.Err(g.Directory.Get(t.Context(), g.admin, "old")), fault.NotFound, "old")
	})
}

func TestAnExternalAgentsReportDoesNotUndoARename(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		server := fleet.ExternalServer(g.admin.TenantID, fleet.OpAMP, "key")
		described := fleet.Description{Name: "collector"}
		expect.OK(g.Directory.RegisterExternal(t.Context(), server, fleet.ExternalAgent{Protocol: fleet.OpAMP, Description: described}))
		claim := expect.Must(g.Presence.ConnectExternal(t.Context(), fleet.ExternalConnection{Server: server}))
		expect.OK(g.rename("collector", "otel-1"))
		described.Facts = map[string]string{"os": "linux"}
		expect.OK(claim.Describe(t.Context(), described))
		if a := g.get(server.ID); a.GetName() != "otel-1" || a.GetFacts()["os"] != "linux" {
			t.Errorf("after its report the agent is %v", a)
		}
	})
}

func TestARenameRefusesANameThatIsInUseOrUnusable(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		g.enrol("web-1", "")
		other := g.enrol("web-2", "")
		expect.Fault(t, g.rename("web-1", "WEB-2"), fault.Conflict, other.ServerID)
		for _, name := range []string{"", "a b", "a/b", "-a", "web-*", "a,b", other.ServerID, strings.Repeat("a", 1000)} {
			expect.Fault(t, g.rename("web-1", name), fault.InvalidArgs, "new_name")
		}
		req := &apiv1.RenameAgentRequest{Name: "web-1", NewName: "free"}
		expect.Fault(t, expect.Err(g.Directory.Rename(t.Context(), g.limitedTo("a"), req)), fault.Forbidden, "selector")

		expect.OK(g.rename("web-1", "WEB-1"))
		expect.Must(g.Directory.Decommission(t.Context(), g.admin, "web-2"))
		expect.OK(g.rename("web-1", "web-2"))
	})
}

func TestOnlyOneOfManyRenamesAtOnceGetsAName(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		const agents = 8
		for i := range agents {
			g.enrol(fmt.Sprint("web-", i), "")
		}
		var renames sync.WaitGroup
		var succeeded atomic.Int32
		for i := range agents {
			renames.Go(func() {
				if g.rename(fmt.Sprint("web-", i), "wanted") == nil {
					succeeded.Add(1)
				}
			})
		}
		renames.Wait()
		if n := succeeded.Load(); n != 1 {
			t.Errorf("%d agents got the name", n)
		}
	})
}

func TestALongEnoughPrefixOfAnIDFindsItsAgent(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		one := g.enrol("one", "db01cafe-1000-4000-8000-000000000000")
		g.enrol("two", "db01cafe-2000-4000-8000-000000000000")
		g.enrol("three", "abcdef01-0000-4000-8000-000000000000")
		g.enrol("four", "0123abcd-0000-4000-8000-000000000000")
		g.enrol("deadbeef-1", "")
		for typed, want := range map[string]string{
			"DB01CAFE-1": "one", one.AgentID[:8]: "one", "abcdef01": "three", "0123abcd-": "four",
		} {
			if name := g.get(typed).GetName(); name != want {
				t.Errorf("%s finds %s, want %s", typed, name, want)
			}
		}
		get := func(c fleet.Caller, typed string) error { return expect.Err(g.Directory.Get(t.Context(), c, typed)) }
		expect.Fault(t, get(g.admin, "db01cafe"), fault.InvalidArgs, one.ServerID)
		for _, typed := range []string{"abcd", "abcdef0", "deadbeef"} {
			expect.Fault(t, get(g.admin, typed), fault.NotFound, typed)
		}
		expect.Fault(t, get(g.limitedTo("b"), "db01cafe"), fault.NotFound, "db01cafe")
		expect.Must(g.Directory.Decommission(t.Context(), g.admin, "three"))
		expect.Fault(t, get(g.admin, "abcdef01"), fault.NotFound, "abcdef01")
	})
}

func TestANameThatBeginsAnotherAgentsIDIsRefused(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		meant := g.enrol("meant", "1a2b3c4d-1000-4000-8000-000000000000")
		wantRefused := func(name string, ids ...string) {
			t.Helper()
			for _, id := range ids {
				expect.Fault(t, expect.Err(g.Directory.Resolve(t.Context(), g.admin, name)), fault.InvalidArgs, id)
				expect.Fault(t, expect.Err(g.Directory.Named(t.Context(), g.admin, []string{name})), fault.InvalidArgs, id)
			}
		}
		named := g.enrol("1A2B3C4D", "")
		wantRefused("1a2b3c4d", named.ServerID, meant.ServerID)
		second := g.enrol("second", "1a2b3c4d-2000-4000-8000-000000000000")
		wantRefused("1a2b3c4d", named.ServerID, meant.ServerID, second.ServerID)

		// These names sort before the agent ID, and fill the first page of a search for its prefix.
		prefix := meant.AgentID[:9]
		for i := range paging.DefaultPageSize {
			g.enrol(fmt.Sprint(prefix, "-", i), "")
		}
		wantRefused(prefix, g.enrol(prefix, "").ServerID, meant.ServerID)

		// A name is not ambiguous if it is too short for a prefix, or begins only its own agent's ID.
		for name, serverID := range map[string]string{"1a2b3c4": "", "abcdef01": "abcdef01-0000-4000-8000-000000000000"} {
			if id := g.enrol(name, serverID); g.get(name).GetServerId() != id.ServerID {
				t.Errorf("%s finds another agent", name)
			}
		}
		expect.Must(g.Directory.Label(t.Context(), g.admin,
			&apiv1.LabelAgentRequest{Name: named.ServerID, Set: map[string]string{"team": "b"}}))
		if r, err := g.Directory.Resolve(t.Context(), g.limitedTo("b"), "1a2b3c4d"); r.GetAgent().GetServerId() != named.ServerID {
			t.Errorf("a caller who sees only the named agent gets %v, %v", r, err)
		}
	})
}

func TestADecommissionedAgentKeepsItsNameForThoseWhoAsk(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		id := g.enrol("gone", "")
		expect.Must(g.Directory.Decommission(t.Context(), g.admin, "gone"))
		for _, typed := range []string{id.ServerID, id.AgentID, id.ServerID[:8]} {
			a, err := g.Directory.GetEvenDecommissioned(t.Context(), g.limitedTo("a"), typed)
			if a.GetName() != "gone" || !a.GetDecommissioned() {
				t.Errorf("%s finds %v, %v", typed, a, err)
			}
			expect.Fault(t, expect.Err(g.Directory.Get(t.Context(), g.admin, typed)), fault.NotFound, typed)
			expect.Fault(t, expect.Err(g.Directory.GetEvenDecommissioned(t.Context(), g.limitedTo("b"), typed)), fault.NotFound, typed)
		}
	})
}

func TestAListCanBeNarrowedToNamesAndPatterns(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		for _, name := range []string{"Web-1", "web-2", "db-1", "db-10"} {
			g.enrol(name, "")
		}
		var names []string
		req := &apiv1.ListAgentsRequest{Names: []string{"WEB-*", "DB-1"}}
		for _, a := range expect.Must(g.Directory.List(t.Context(), g.admin, req)).GetAgents() {
			names = append(names, a.GetName())
		}
		if slices.Sort(names); !slices.Equal(names, []string{"Web-1", "db-1", "web-2"}) {
			t.Errorf("it lists %q", names)
		}
		req.Names = []string{""}
		expect.Fault(t, expect.Err(g.Directory.List(t.Context(), g.admin, req)), fault.InvalidArgs, "names")
	})
}
