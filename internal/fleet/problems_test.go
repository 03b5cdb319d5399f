package fleet_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/fleet/problem"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	up     = agentv1.ServiceState_SERVICE_STATE_RUNNING
	down   = agentv1.ServiceState_SERVICE_STATE_STOPPED
	absent = agentv1.ServiceState_SERVICE_STATE_ABSENT
)

type services = map[string]agentv1.ServiceState

// testAgent is a connected agent, which reports whatever a test says.
type testAgent struct {
	*testGateway
	id    signing.Identity
	claim *fleet.Claim
	last  *agentv1.AgentHeartbeat
	host  *agentv1.Host
}

func (g *testGateway) agent(name string) *testAgent {
	a := &testAgent{testGateway: g, id: g.enrol(name, "")}
	a.reconnect()
	return a
}

func (a *testAgent) reconnect() {
	a.claim = a.connect(a.id, &agentv1.AgentHello{
		ServiceStates: a.last.GetServiceStates(), SystemLoad: a.last.GetSystemLoad(), Host: a.host,
	})
}

func (a *testAgent) beat(times int, h *agentv1.AgentHeartbeat) {
	a.last = h
	for range times {
		expect.OK(a.claim.Heartbeat(h))
		synctest.Wait()
	}
}

// php sends a heartbeat for each state of PHP-FPM.
func (a *testAgent) php(states ...agentv1.ServiceState) {
	for _, state := range states {
		a.beat(1, &agentv1.AgentHeartbeat{ServiceStates: services{"php-fpm": state, "nginx": down}})
	}
}

func disks(percents ...float64) *agentv1.AgentHeartbeat {
	load := &agentv1.SystemLoad{DiskTotalBytes: 1}
	for i, percent := range percents {
		load.Disks = append(load.Disks, &agentv1.Disk{MountPoint: fmt.Sprint("/d", i), UsedPercent: percent})
	}
	return &agentv1.AgentHeartbeat{SystemLoad: load}
}

// problemEvents returns each new event of a problem as "SUBJECT started" or "SUBJECT REASON".
func (g *testGateway) problemEvents() (lines []string) {
	for _, e := range g.newEvents(audit.ProblemStarted, audit.ProblemCleared) {
		what := e.GetDetails()["reason"]
		if e.GetType() == audit.ProblemStarted {
			what = "started"
		}
		lines = append(lines, e.GetDetails()["subject"]+" "+what)
	}
	return lines
}

func (g *testGateway) wantProblemEvents(want ...string) {
	g.t.Helper()
	if got := g.problemEvents(); !slices.Equal(got, want) {
		g.t.Errorf("the events are %q, want %q", got, want)
	}
}

func TestAServiceHasOneProblemFromItsStopUntilItStaysUp(t *testing.T) {
	onGateway(t, func(_ *testing.T, g *testGateway) {
		a := g.agent("web")
		a.php(down, down, down, down) // It has never run.
		a.php(up, down, down, up, down, down, up)
		g.wantProblemEvents()
		a.php(down, down, down)
		g.wantProblemEvents("php-fpm started")
		a.php(up, down, down, down, up, down)
		a.beat(4, new(agentv1.AgentHeartbeat)) // Its probes have timed out.
		g.wantProblemEvents()
		a.php(up, up)
		g.wantProblemEvents("php-fpm recovered")
		a.php(down, down, down, absent, absent, down, down, down)
		g.wantProblemEvents("php-fpm started", "php-fpm removed")
	})
}

func TestAServiceThatStoppedWhileNoGatewayRanHasAProblem(t *testing.T) {
	onGateway(t, func(_ *testing.T, g *testGateway) {
		a := g.agent("web")
		a.php(up)
		g.restart()
		a.last.ServiceStates = services{"php-fpm": down}
		a.reconnect()
		a.php(down, down, down)
		g.wantProblemEvents("php-fpm started")
	})
}

func TestAServiceThatAJobStoppedHasNoProblemUntilItHasRunAgain(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		a := g.agent("web")
		job := func(service string, running bool) { expect.OK(a.claim.NoteServiceJob(t.Context(), service, running)) }
		a.php(up, up, up)
		job("php8.2-fpm", false)
		a.php(up) // The agent measured this before the job.
		g.restart()
		a.reconnect()
		a.php(down, down, down, down)
		g.wantProblemEvents()

		a.php(up, up, up, down, down, down)
		job("php-fpm", false)
		g.wantProblemEvents("php-fpm started", "php-fpm stopped_by_job")
		job("php-fpm", true)
		a.php(down, down)
		job("php-fpm", true)
		a.php(down, down)
		g.wantProblemEvents()
		a.php(down)
		g.wantProblemEvents("php-fpm started")
	})
}

func TestOnlyAServicesProblemCanBeDismissed(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		a := g.agent("web")
		dismiss := func(subject string) error {
			return expect.Err(g.Directory.DismissProblem(t.Context(), g.admin, &apiv1.DismissProblemRequest{Name: "web", Subject: subject}))
		}
		a.beat(3, disks(99))
		a.php(up, down, down, down)
		expect.Fault(t, dismiss("/d0"), fault.WrongState, "only a stopped service")
		expect.OK(dismiss("php-fpm"))
		a.php(down, down, down, down)
		g.wantProblemEvents("/d0 started", "php-fpm started", "php-fpm dismissed")
	})
}

func TestADiskThatHoversAroundTheLimitHasOneProblem(t *testing.T) {
	onGateway(t, func(_ *testing.T, g *testGateway) {
		a := g.agent("web")
		a.beat(2, disks(99))
		a.beat(3, disks(89.9))
		g.wantProblemEvents()
		for _, percent := range []float64{90, 85, 91, 86} {
			a.beat(3, disks(percent, 95))
		}
		a.beat(3, new(agentv1.AgentHeartbeat))
		g.wantProblemEvents("/d0 started", "/d1 started")
		a.beat(2, disks(84.9))
		g.wantProblemEvents("/d0 recovered", "/d1 removed")

		a.beat(3, &agentv1.AgentHeartbeat{SystemLoad: &agentv1.SystemLoad{DiskPercent: 97, DiskTotalBytes: 1}}) // as v0.1.0 reports
		g.wantProblemEvents("/ started")
	})
}

func TestAnAgentsProblemsAreBounded(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		a := g.agent("web")
		for round := range 4 {
			h := disks(slices.Repeat([]float64{99}, 100)...)
			for _, d := range h.GetSystemLoad().GetDisks() {
				d.MountPoint += fmt.Sprint("-", round)
			}
			h.SystemLoad.Disks[0].MountPoint = strings.Repeat("/long", 1000)
			a.beat(3, h)
		}
		described := g.get("web")
		if n, listed := len(described.GetProblems()), len(described.GetSystemLoad().GetDisks()); n != problem.OpenProblems || listed != problem.ReportedDisks {
			t.Errorf("it has %d problems and %d disks", n, listed)
		}
		if events := g.problemEvents(); len(events) != problem.OpenProblems {
			t.Errorf("a disk that was cut from a full list cleared: %q", events)
		}
	})
}

func TestProblemsWaitForTheBudgetOfEvents(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		a := g.agent("web")
		a.claim.ChargeJobReports(fleet.AgentEvents - fleet.AgentEventReserve + 5)
		a.beat(5, disks(99))
		g.wantProblemEvents()
		time.Sleep(15 * time.Second)
		g.wantProblemEvents("/d0 started")
	})
}

func TestProblemsEndWithTheirAgent(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		for _, end := range []func(*testAgent){
			func(a *testAgent) {
				expect.Must(g.Directory.Revoke(t.Context(), g.admin, &apiv1.RevokeAgentRequest{Name: a.id.ServerID}))
			},
			func(a *testAgent) { expect.Must(g.Directory.Decommission(t.Context(), g.admin, a.id.ServerID)) },
			func(a *testAgent) { g.enrol("reinstalled", a.id.ServerID) },
		} {
			a := g.agent("web")
			a.beat(3, disks(99, 99))
			end(a)
			a.beat(3, disks(99, 99))
			g.wantProblemEvents("/d0 started", "/d1 started", "/d0 agent_revoked", "/d1 agent_revoked")
		}
	})
}

func TestARenewalsProblemClearsWithTheReportThatEndsIt(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		a := g.agent("web")
		certificate := func(serial string, renews bool) *agentv1.SiteCertificate {
			cert := &agentv1.SiteCertificate{Name: "shop", Serial: serial, AutoRenew: renews}
			a.host = &agentv1.Host{Certificates: []*agentv1.SiteCertificate{cert}}
			return cert
		}
		report := func() { expect.OK(a.claim.SetHost(t.Context(), &agentv1.AgentStateChanged{Host: a.host})) }
		fail := func(cert *agentv1.SiteCertificate) {
			expect.OK(g.Directory.NoteRenewalFailure(t.Context(), a.claim.Server, "service:renewal", fleet.RenewalFailure{Certificate: cert}))
		}
		first := certificate("1", true)
		report()
		fail(first)
		fail(first)
		a.reconnect()
		g.wantProblemEvents("shop started")
		second := certificate("2", true)
		a.reconnect()
		fail(first)
		g.wantProblemEvents("shop recovered")
		fail(second)
		certificate("2", false)
		report()
		fail(second)
		g.wantProblemEvents("shop started", "shop removed")
	})
}

func TestProblemsAreListedInPagesToThoseWhoSeeTheirServers(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		for _, name := range []string{"one", "two", "three"} {
			g.agent(name).beat(3, disks(99, 99, 99))
		}
		expect.Must(g.Directory.Label(t.Context(), g.admin, &apiv1.LabelAgentRequest{Name: "two", Set: map[string]string{"team": "b"}}))
		list := func(c fleet.Caller, matching string) (lines []string) {
			for p, err := range paging.All(func(token string) ([]*apiv1.Problem, string, error) {
				page, err := g.Directory.ListProblems(t.Context(), c, &apiv1.ListProblemsRequest{PageSize: 2, PageToken: token, Selector: matching})
				if len(page.GetProblems()) > 2 {
					t.Errorf("a page has %v", page)
				}
				return page.GetProblems(), page.GetNextPageToken(), err
			}) {
				lines = append(lines, expect.Must(p, err).GetServerName()+p.GetSubject())
			}
			return lines
		}
		if all := list(g.admin, ""); len(all) != 9 || len(slices.Compact(slices.Sorted(slices.Values(all)))) != 9 {
			t.Errorf("the list is %q", all)
		}
		for _, got := range [][]string{list(g.admin, "team=b"), list(g.limitedTo("b"), "")} {
			if !slices.Equal(got, []string{"two/d0", "two/d1", "two/d2"}) {
				t.Errorf("the list of team b is %q", got)
			}
		}
		if got := list(fleet.Caller{TenantID: "other"}, ""); len(got) > 0 {
			t.Errorf("another tenant sees %q", got)
		}
	})
}

func TestStartsAndClearingsAlternateWhateverRestarts(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		random, a := rand.New(rand.NewPCG(1, 2)), g.agent("web")
		a.php(up)
		open, starts := false, 0
		for step := range 150 {
			switch random.IntN(6) {
			case 0:
				g.restart()
				a.reconnect()
			case 1:
				a.reconnect()
			}
			state, beats := []agentv1.ServiceState{up, down}[random.IntN(2)], 1+random.IntN(4)
			a.php(slices.Repeat([]agentv1.ServiceState{state}, beats)...)
			for _, line := range g.problemEvents() {
				if started := line == "php-fpm started"; started == open || started != (state == down) {
					t.Fatalf("step %d logged %q while the service was %s", step, line, state)
				}
				open = !open
				starts++
			}
			if shown := len(g.get("web").GetProblems()) > 0; shown != open || beats >= problem.BeatsToStart && open != (state == down) {
				t.Fatalf("after step %d the service is %s, the log says %t and the agent %t", step, state, open, shown)
			}
		}
		if starts < 20 {
			t.Errorf("only %d events were checked", starts)
		}
	})
}

func TestAHelloLogsWhatChangedSinceTheLastConnection(t *testing.T) {
	onGateway(t, func(t *testing.T, g *testGateway) {
		id := g.enrol("web", "")
		hello := func(version string, capabilities ...string) (summaries []string) {
			g.connect(id, &agentv1.AgentHello{AgentVersion: version, Host: &agentv1.Host{Capabilities: capabilities}})
			for _, e := range g.newEvents(audit.AgentStateChanged) {
				summaries = append(summaries, e.GetDetails()["summary"])
			}
			return summaries
		}
		got := [][]string{hello("v1", "shell"), hello("v1", "shell"), hello("v2", "nginx", "shell")}
		want := [][]string{{"the agent went from offline to online"}, nil, {"agent version went from v1 to v2", "capabilities added: nginx"}}
		if !slices.EqualFunc(got, want, slices.Equal) {
			t.Errorf("three hellos logged %q", got)
		}
	})
}
