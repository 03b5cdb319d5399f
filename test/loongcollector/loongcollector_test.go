package loongcollector

import (
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

type gateway struct {
	*harness.Gateway
	t   *testing.T
	url string
}

func listen(t *testing.T) (harness.Option, string) {
	address := testbed.FreeAddr(t)
	return harness.Flags("--loongcollector-listen", address), "http://" + address
}

func start(t *testing.T, spec bool, options ...harness.Option) gateway {
	flag, url := listen(t)
	options = append(options, flag, harness.Env("YAKGATE_LOONGCOLLECTOR_ALLOW=127.0.0.1"))
	if spec {
		options = append(options, harness.Flags("--loongcollector-dialect", "spec"))
	}
	return gateway{harness.Start(t, options...), t, url}
}

func bothClients(t *testing.T, test func(t *testing.T, spec bool)) {
	t.Parallel()
	for name, spec := range map[string]bool{"released": false, "spec": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, spec)
		})
	}
}

func (g gateway) rollouts() apiv1.RolloutServiceClient {
	return apiv1.NewRolloutServiceClient(g.Client.Conn())
}

func (g gateway) apply(kind, name, selector, content string) *apiv1.Rollout {
	g.t.Helper()
	r, err := g.rollouts().ApplyConfig(g.Context(), &apiv1.ApplyConfigRequest{
		Kind: kind, Name: name, Selector: selector, Content: content, Plan: &apiv1.RolloutPlan{SoakSec: proto.Int32(0)},
	})
	if err != nil {
		g.t.Fatal(err)
	}
	return r
}

// until has the collectors send heartbeats until the condition holds.
func (g gateway) until(what string, cond func() bool, collectors ...*collector) {
	g.t.Helper()
	g.Process.Await(what, func() bool {
		for _, c := range collectors {
			c.beat()
		}
		return cond()
	})
}

func (g gateway) finish(r *apiv1.Rollout, want apiv1.RolloutState, collectors ...*collector) {
	g.t.Helper()
	g.until("the roll-out is "+want.String(), func() bool {
		now, _ := g.rollouts().GetRollout(g.Context(), &apiv1.GetRolloutRequest{Id: r.GetId()})
		return now.GetState() == want
	}, collectors...)
}

func (g gateway) agents() (agents []*apiv1.Agent) {
	g.t.Helper()
	page, err := apiv1.NewFleetServiceClient(g.Client.Conn()).ListAgents(g.Context(), new(apiv1.ListAgentsRequest))
	if err != nil {
		g.t.Fatal(err)
	}
	return page.GetAgents()
}

const (
	succeeded  = apiv1.RolloutState_ROLLOUT_STATE_SUCCEEDED
	rolledBack = apiv1.RolloutState_ROLLOUT_STATE_ROLLED_BACK
)

func TestAConfigurationIsAddedUpdatedRolledBackAndDeleted(t *testing.T) {
	bothClients(t, func(t *testing.T, spec bool) {
		g := start(t, spec)
		c, other := newCollector(t, g.url, "log-1", spec), newCollector(t, g.url, "log-2", spec)
		other.ip = "192.0.2.2"
		c.configs[0]["from-elsewhere"] = held{7, applied, "{}"}
		c.beat()
		other.beat()
		has := func(c *collector, kind int, name, word string) func() bool {
			return func() bool { return strings.Contains(c.configs[kind][name].detail, word) }
		}

		g.finish(g.apply("pipeline", "logs", "host/tag.env=prod", "path: first"), succeeded, c, other)
		g.finish(g.apply("instance", "tuning", "host/ip=192.0.2.1", `{"threads": 4}`), succeeded, c, other)
		g.finish(g.apply("pipeline", "logs", "host/tag.env=prod", `{"path": "second"}`), succeeded, c, other)
		if !has(c, 0, "logs", "second")() || !has(c, 1, "tuning", "threads")() || len(other.configs[1]) > 0 || c.updates != 3 || c.fetches > 0 {
			t.Fatalf("after %d updates, one agent has %v and the other %v", c.updates, c.configs, other.configs)
		}

		g.finish(g.apply("pipeline", "logs", "host/tag.env=prod", `{"path": "broken"}`), rolledBack, c, other)
		g.until("the canary has the old one again", func() bool { return has(c, 0, "logs", "second")() && has(other, 0, "logs", "second")() }, c, other)
		if sent := c.updates + other.updates; sent != 3+2+2 {
			t.Errorf("%d updates were sent; the broken one and its undoing should each have gone once, to one agent", sent)
		}

		before := c.updates
		c.restart()
		c.beat()
		g.Stop()
		g.Start()
		for range 3 {
			c.beat()
		}
		if agents := g.agents(); len(agents) != 2 || c.updates != before {
			t.Errorf("restarts of both ends left %d agents, and sent %d updates", len(agents), c.updates-before)
		}

		if r := g.CLI("config", "delete", "logs", "--soak", "0s"); r.Code != 0 {
			t.Fatal(r)
		}
		g.until("it is deleted", func() bool { return len(c.configs[0]) == 1 && len(other.configs[0]) == 0 }, c, other)
		if _, kept := c.configs[0]["from-elsewhere"]; !kept || spec && c.compressed == 0 {
			t.Errorf("the agent has %v, after %d compressed heartbeats", c.configs[0], c.compressed)
		}
	})
}

func TestALargeConfigurationIsFetched(t *testing.T) {
	bothClients(t, func(t *testing.T, spec bool) {
		g := start(t, spec)
		c := newCollector(t, g.url, "log-1", spec)
		c.beat()
		large := strings.Repeat("x", limitLoongInlineBytes)
		g.finish(g.apply("instance", "large", "host/hostname=log-1", `{"a": "`+large+`"}`), succeeded, c)
		if c.fetches == 0 || !strings.Contains(c.configs[1]["large"].detail, large) {
			t.Errorf("after %d fetches the agent has %d bytes", c.fetches, len(c.configs[1]["large"].detail))
		}
		reply := c.call("/Agent/FetchConfig", build(1, "r", 2, c.instance(), 3, build(1, "gone", 2, -1), 3, build(1, "never-assigned", 2, 5)))
		if updates := reply.all(3); len(updates) != 1 || string(updates[0].one(1)) != "gone" || updates[0].number(2) != -1 {
			t.Errorf("a fetch should confirm a deletion and invent nothing: %q", reply)
		}
	})
}

func TestAStatusReportCountsBeforeTheNextHeartbeat(t *testing.T) {
	t.Parallel()
	g := start(t, true)
	c := newCollector(t, g.url, "log-1", true)
	c.beat()
	r := g.apply("pipeline", "logs", "host/hostname=log-1", `{"a": "slow"}`)
	g.until("it has arrived", func() bool { return c.updates > 0 }, c)
	c.call("/Agent/ReportStatus", build(1, "r", 2, c.instance(), 3, build(1, "logs", 2, c.configs[0]["logs"].version, 3, applied)))
	g.finish(r, succeeded)
}

func TestALostHeartbeatOrReplyIsMadeUpFor(t *testing.T) {
	bothClients(t, func(t *testing.T, spec bool) {
		g := start(t, spec)
		c := newCollector(t, g.url, "log-1", spec)
		c.beat()
		r := g.apply("pipeline", "logs", "host/hostname=log-1", `{"a": 1}`)
		g.Process.Await("a reply has the update", func() bool { return len(c.send().all(4)) > 0 })
		c.beat()
		c.request() // the one that says "applied" never arrives
		g.finish(r, succeeded, c)
		if c.updates != 1 || (c.askedForAll == 1) != spec {
			t.Errorf("the agent took %d updates, and was asked for its full state %d times", c.updates, c.askedForAll)
		}
		if reply := c.call("/Agent/Heartbeat", build(1, "r", 2, 1, 4, "unknown-instance")); reply.number(7) != 1 || reply.number(3) != 15 {
			t.Errorf("an unknown instance should be asked for its full state: %q", reply)
		}
	})
}

func (g gateway) command(detail string, timeout int32) string {
	return g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: "log-1", Type: "CUSTOM_COMMAND", ArgsJson: `{"detail": ` + detail + `}`, TimeoutSec: timeout}).GetId()
}

func TestACustomCommandIsAJobThatStartsOnce(t *testing.T) {
	bothClients(t, func(t *testing.T, spec bool) {
		g := start(t, spec)
		c := newCollector(t, g.url, "log-1", spec)
		c.beat()
		for _, command := range []string{"CUSTOM_COMMAND", "PING"} {
			if _, err := g.Client.Enqueue(g.Context(), &apiv1.EnqueueJobRequest{ServerId: "log-1", Type: command}); !fault.Is(err, fault.CapabilityMissing) {
				t.Errorf("%s for an agent that takes no commands: %v", command, err)
			}
		}
		c.capabilities = 7
		c.beat()

		id := g.command(`{"scan": "/var/log"}`, 600)
		c.send() // its reply is lost
		c.beat()
		c.beat()
		job := g.Await(id, apiv1.JobState_JOB_STATE_SUCCEEDED)
		if got := c.commands[id]; got.detail != `{"scan":"/var/log"}` || got.version != job.GetStartedAt().AsTime().Add(10*time.Minute).Unix() {
			t.Errorf("the agent got %v", got)
		}

		id = g.command(`{"scan": "broken"}`, 600)
		c.beat()
		c.beat()
		if job := g.Await(id, apiv1.JobState_JOB_STATE_FAILED); job.GetError().GetMessage() != "no such plugin" {
			t.Errorf("the job failed with %v", job.GetError())
		}

		g.command(`{"scan": "slow"}`, 600)
		c.beat()
		c.restart() // before it could say that it has the command
		c.beat()
		c.beat()
		if c.commandsRun != 3 {
			t.Errorf("three jobs started %d commands", c.commandsRun)
		}
	})
}

func TestAnExpiredCommandIsUnknownAndASilentAgentGoesOffline(t *testing.T) {
	t.Parallel()
	g := start(t, false, harness.Flags("--heartbeat", "300ms", "--loongcollector-interval", "1s"))
	c := newCollector(t, g.url, "log-1", false)
	c.capabilities = 7
	c.beat()
	id := g.command(`{}`, 1)
	c.send()
	g.Await(id, apiv1.JobState_JOB_STATE_UNKNOWN)
	g.AwaitAgent("log-1", func(a *apiv1.Agent) bool { return a.GetState() == apiv1.AgentState_AGENT_STATE_OFFLINE })
	if c.beat(); c.commandsRun > 0 {
		t.Error("an expired command was sent")
	}
	g.AwaitAgent("log-1", func(a *apiv1.Agent) bool { return a.GetState() == apiv1.AgentState_AGENT_STATE_ONLINE })
}

func TestAWaitingHeartbeatHearsOfAChangeOnAnotherGateway(t *testing.T) {
	t.Parallel()
	g := start(t, true, harness.Store(testbed.Redis(t).URL), harness.Flags("--loongcollector-interval", "10m"))
	flag, url := listen(t)
	g.Peer(flag)
	c := newCollector(t, g.url, "log-1", true)
	c.capabilities = 7
	c.beat()
	c.url = url
	if c.beat(); c.compressed != 1 || c.askedForAll > 0 {
		t.Error("the second gateway did not follow on from the first")
	}
	c.query = "?InstanceId=" + c.instance() + "&WaitForChange=true"
	for _, change := range []func(){
		func() { g.apply("pipeline", "logs", "host/hostname=log-1", `{"a": 1}`) },
		func() { g.command(`{}`, 600) },
	} {
		answered := make(chan struct{})
		go func() {
			defer close(answered)
			c.beat()
		}()
		select {
		case <-answered:
			t.Fatal("the heartbeat did not wait")
		case <-time.After(time.Second):
		}
		change()
		select {
		case <-answered:
		case <-g.Context().Done():
			t.Fatal("the heartbeat was not answered")
		}
	}
	if c.updates != 1 || c.commandsRun != 1 {
		t.Errorf("the agent got %d updates and %d commands", c.updates, c.commandsRun)
	}
}

// firstHeartbeat is how a released agent encodes one, for the host h at 127.0.0.1.
const firstHeartbeat = "0a0352455118032219555549445f3132372e302e302e315f313730303030303030302a0e4c6f6f6e67436f6c6c6563746f72" +
	"32250a047374756212093132372e302e302e311a0168a2060e0a086f7344657461696c12026f733a0b0a03656e7612047072" +
	"6f64420772756e6e696e674880e2cfaa06"

func gzipped(data []byte) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write(data)
	_ = w.Close()
	return packed.Bytes()
}

func TestBadRequestsGetAnErrorAndNothingElse(t *testing.T) {
	t.Parallel()
	g := start(t, false)
	first, _ := hex.DecodeString(firstHeartbeat)
	g.apply("pipeline", "logs", "host/tag.env=prod", `{"a": 1}`)
	if status, reply := post(t, g.url+"/Agent/Heartbeat", gzipped(first), "Content-Encoding", "gzip"); status != http.StatusOK || string(reply.one(1)) != "REQ" || len(reply.all(4)) != 1 {
		t.Fatalf("a first heartbeat was answered with %d: %q", status, reply)
	}
	a := g.agents()[0]
	if a.GetName() != "h" || a.GetProtocol() != "loongcollector" || !a.GetUnauthenticated() || a.GetAgentVersion() != "stub" ||
		a.GetFacts()["attribute.osDetail"] != "os" || len(a.GetLabels()) > 0 {
		t.Errorf("the agent is %v", a)
	}

	refused := func(want, path string, body []byte, header ...string) {
		t.Helper()
		status, reply := post(t, g.url+path, body, header...)
		if failure := reply.one(2); status < 400 || failure.number(1) != int64(status) || !strings.Contains(string(failure.one(2)), want) || !bytes.Equal(reply, build(2, failure)) {
			t.Errorf("want only an error with %q, and got %d: %q", want, status, reply)
		}
	}
	refused("not a message", "/Agent/Heartbeat", first[:len(first)-1])
	refused("instance_id", "/Agent/Heartbeat", nil)
	refused("larger than", "/Agent/Heartbeat", gzipped(make([]byte, limitLoongRequestBytes+1)), "Content-Encoding", "gzip")
	refused("cannot be read", "/Agent/Heartbeat", first, "Content-Encoding", "gzip")
	refused("no route", "/Agent/Nonsense", first)
	refused("not known", "/Agent/FetchConfig", build(2, "h"))
	if r := g.CLI("agent", "revoke", "h"); r.Code != 0 {
		t.Fatal(r)
	}
	refused("revoked", "/Agent/Heartbeat", first)

	g.Stop()
	g.Start(harness.Flags("--loongcollector-allow", "192.0.2.0/24"))
	refused("--loongcollector-allow", "/Agent/Heartbeat", first)
}

func TestTheListenerNeedsAnAllowlistAndServesOneTenant(t *testing.T) {
	t.Parallel()
	g := start(t, false)
	file := filepath.Join(t.TempDir(), "logs.json")
	if err := os.WriteFile(file, []byte(`{"a": 1}`), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, command := range [][]string{{"tenant", "create", "acme"}, {"config", "apply", "logs", file, "--kind", "pipeline", "--all"}} {
		if r := g.CLI(command...); r.Code != 0 {
			t.Fatal(r)
		}
	}
	g.Stop()
	serve := []string{"serve", "--data-dir", g.Dir, "--agent-listen", g.AgentAddr, "--api-listen", g.APIAddr, "--ops-listen", g.OpsAddr}
	listener, _ := listen(t)
	for want, flags := range map[string][]string{
		"--loongcollector-allow": nil,
		`no tenant "acne"`:       {"--loongcollector-allow", "127.0.0.1", "--loongcollector-tenant", "acne"},
		"released or spec":       {"--loongcollector-allow", "127.0.0.1", "--loongcollector-dialect", "other"},
	} {
		if r := harness.Run(t, "yakgate", harness.Flags(serve...), listener, harness.Flags(flags...)); r.Code == 0 || !strings.Contains(r.Stderr, want) {
			t.Errorf("want a refusal with %q, and got %v", want, r)
		}
	}
	g.Start(harness.Flags("--loongcollector-tenant", "acme"))
	c := newCollector(t, g.url, "log-1", false)
	c.beat()
	if r := g.CLI("agent", "list", "--tenant", "acme"); len(g.agents()) > 0 || c.updates > 0 || !strings.Contains(r.Stdout, "log-1") {
		t.Errorf("the agent got %d updates, and its tenant lists %v", c.updates, r)
	}
}

// limitLoongRequestBytes is LoongRequestBytes in docs/limits.md.
const limitLoongRequestBytes = 512 << 10

// limitLoongInlineBytes is LoongInlineBytes in docs/limits.md.
const limitLoongInlineBytes = 64 << 10
