package agent_test

import (
	"context"
	"crypto/ed25519"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed"
)

// reload changes the rig's configuration, and gives it to the agent. The commands and the host are kept, unless
// change sets them.
func (r *rig) reload(a *run, change func(*agent.Config)) error {
	next := r.config
	next.Commands, next.Host = nil, nil
	change(&next)
	return a.Reload(r.t.Context(), next)
}

// commandsSaying returns the rig's commands again, as ones that only report a word.
func (r *rig) commandsSaying(word string) (commands []command.Command) {
	for _, c := range r.config.Commands {
		commands = append(commands, command.Command{Spec: c.Spec, Run: func(context.Context, command.Job) (command.Result, error) {
			return command.Result{Summary: word}, nil
		}})
	}
	return commands
}

func inLane(lane string, o *agentv1.Order) *agentv1.Order {
	o.Lane = lane
	return o
}

func (c *conn) wantSummary(want string) {
	c.g.t.Helper()
	if end := c.finish(); end.outcome.GetSummary() != want {
		c.g.t.Fatalf("got %v, %v, want the summary %q", end.outcome, end.err, want)
	}
}

func (c *conn) wantQueued(req *agentv1.CommandRequest) {
	c.g.t.Helper()
	if ack := c.ask(req); !ack.GetAccepted() || ack.GetStarted() || ack.GetStart() != nil {
		c.g.t.Fatalf("got %v, want the job to be queued", ack)
	}
}

// refusals reads n refusals by job ID, and skips reports on the host.
func (c *conn) refusals(n int) map[string]*agentv1.CommandAck {
	c.g.t.Helper()
	found := map[string]*agentv1.CommandAck{}
	for len(found) < n {
		switch m := c.next().(type) {
		case *agentv1.AgentStateChanged:
		case *agentv1.CommandAck:
			found[m.GetJobId()] = m
		default:
			c.g.t.Fatalf("got %T %v, want a refusal", m, m)
		}
	}
	return found
}

func TestAReloadTellsTheGatewayAtOnceAndOnTheSameConnection(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	r.host.docker.Store(true)
	a, c := r.connect()
	check(t, r.reload(a, func(c *agent.Config) {
		c.Allow, c.Deny, c.AllowCapabilities = []string{"shell"}, []string{"READ"}, []string{"nginx"}
	}))
	host := expect[*agentv1.AgentStateChanged](c).GetHost()
	if !slices.Equal(host.GetAllowedCommands(), []string{"CHANGE", "CONVERGE", "SHELL"}) || !slices.Equal(host.GetCapabilities(), []string{"nginx"}) {
		t.Fatalf("got %v", host)
	}
	wantRefusal(t, c.ask(r.request(order("denied", "READ", `{}`))), fault.Unauthorized, false)
	needsDocker := order("docker", "CHANGE", `{}`)
	needsDocker.RequiredCapabilities = []string{"docker"}
	wantRefusal(t, c.ask(r.request(needsDocker)), fault.CapabilityMissing, false)
	c.begin(r.request(order("allowed", "SHELL", `{}`)))
	c.wantSummary("said ")
	if _, _, hellos := r.counts(); hellos != 1 {
		t.Errorf("the agent has connected %d times", hellos)
	}
}

func TestAReloadWithAWrongSettingNamesItAndChangesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	a, c := r.connect()
	for field, change := range map[string]func(*agent.Config){
		"state-dir": func(c *agent.Config) { c.StateDir += "2" },
		"gateway":   func(c *agent.Config) { c.Gateways = []string{"no port"} },
		"deny":      func(c *agent.Config) { c.Deny = []string{"REED"} },
		"order-key": func(c *agent.Config) { c.OrderKeys = [][]byte{{1}} },
		"logger":    func(c *agent.Config) { c.Logger = slog.Default() },
		"journal":   func(c *agent.Config) { c.Journal = new(agent.Journal) },
	} {
		err := r.reload(a, func(c *agent.Config) {
			c.Allow, c.Commands = []string{"SHELL"}, r.commandsSaying("new")
			change(c)
		})
		if err == nil || !strings.HasPrefix(err.Error(), field+": ") {
			t.Errorf("%s: got %v", field, err)
		}
	}
	wantRefusal(t, c.ask(r.request(order("shell", "SHELL", `{}`))), fault.Unauthorized, false)
	c.begin(r.request(order("change", "CHANGE", `{}`)))
	c.wantSummary("said ")
	a.stop()
	if err := a.Reload(t.Context(), r.config); !fault.Is(err, fault.WrongState) {
		t.Errorf("after Run has returned: %v", err)
	}
}

func TestJobsThatHaveNotStartedAreJudgedByTheNewAllowlist(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	a, c := r.connect()
	c.begin(r.request(inLane("a", order("running", "CHANGE", `{"wait":true}`))))
	receive(t, "the command to run", r.waiting)
	c.wantQueued(r.request(inLane("a", order("queued", "CHANGE", `{}`))))
	c.wantQueued(r.request(inLane("a", order("still allowed", "CONVERGE", `{}`))))
	asking := c.ask(r.request(inLane("b", order("asking", "CHANGE", `{}`)))).GetStart()
	c.wantQueued(r.request(inLane("b", order("read", "READ", `{}`))))

	check(t, r.reload(a, func(c *agent.Config) { c.Deny = []string{"CHANGE", "READ"} }))
	refused := c.refusals(3)
	for _, key := range []string{"queued", "asking", "read"} {
		wantRefusal(t, refused[jobID(key)], fault.Unauthorized, false)
	}
	if !slices.Equal(refused[jobID("asking")].GetStart().GetId(), asking.GetId()) {
		t.Errorf("the start was not handed back: %v", refused[jobID("asking")])
	}
	c.grant(jobID("asking"), asking) // The grant was already on its way.
	c.send(&agentv1.JournalInquiry{})
	for answered := false; !answered; { // The report on the host may come first.
		_, answered = c.next().(*agentv1.JournalAnswer)
	}
	r.wantStarts(1)

	close(r.release)
	var summary string
	for started := false; summary == "" || !started; {
		switch m := c.next().(type) {
		case *agentv1.CommandResult:
			summary = m.GetOutcome().GetSummary()
		case *agentv1.StartRequest:
			started = m.GetJobId() == jobID("still allowed")
		}
	}
}

func TestJobsThatHaveNotStartedAreJudgedByTheNewOrderKeys(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	a, c := r.connect()
	public, backend, err := ed25519.GenerateKey(nil)
	check(t, err)
	signedTwice := func(key string) *agentv1.CommandRequest {
		req := r.request(inLane(key, order(key, "CHANGE", `{}`)))
		other := must(signing.SignOrder(backend, must(signing.ReadOrder(req.GetOrder()))))
		req.Order.Signatures = append(req.Order.Signatures, other.GetSignatures()...)
		return req
	}
	good, forged := signedTwice("good"), signedTwice("forged")
	forged.Order.Signatures[1].Signature[0]++
	start := c.ask(good).GetStart()
	c.ask(forged)
	c.ask(r.request(order("gateway only", "CHANGE", `{}`)))

	check(t, r.reload(a, func(c *agent.Config) { c.OrderKeys = [][]byte{public} }))
	refused := c.refusals(2)
	wantRefusal(t, refused[jobID("forged")], fault.InvalidSignature, false)
	wantRefusal(t, refused[jobID("gateway only")], fault.InvalidSignature, false)
	wantRefusal(t, c.ask(r.request(order("later", "CHANGE", `{}`))), fault.InvalidSignature, false)
	c.grant(jobID("good"), start)
	c.wantSummary("said ")

	c.ask(requestBy(backend, order("backend only", "CHANGE", `{}`)))
	check(t, r.reload(a, func(*agent.Config) {}))
	wantRefusal(t, expect[*agentv1.CommandAck](c), fault.InvalidSignature, false)
}

// workingHost counts its uses, and its background workers that are running.
type workingHost struct {
	host
	described, working atomic.Int32
}

func (h *workingHost) Describe(ctx context.Context) *agentv1.Host {
	h.described.Add(1)
	return h.host.Describe(ctx)
}

func (h *workingHost) Work(ctx context.Context, _ *slog.Logger) {
	h.working.Add(1)
	defer h.working.Add(-1)
	<-ctx.Done()
}

func TestNewCommandsMakeNoChangeWhileAnOldOneDoes(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	oldHost, newHost := new(workingHost), new(workingHost)
	r.config.Allow, r.config.Host = []string{"SHELL"}, oldHost
	a, c := r.connect()
	c.begin(r.request(inLane("a", order("old", "CHANGE", `{"wait":true}`))))
	receive(t, "the command to run", r.waiting)
	asking := c.ask(r.request(inLane("b", order("asking", "CONVERGE", `{}`)))).GetStart()

	for _, word := range []string{"replaced before its use", "new"} {
		check(t, r.reload(a, func(c *agent.Config) { c.Commands, c.Host = r.commandsSaying(word), newHost }))
	}
	c.grant(jobID("asking"), asking)
	c.wantQueued(r.request(inLane("c", order("held", "CHANGE", `{}`))))
	c.begin(r.request(inLane("d", order("shell", "SHELL", `{}`))))
	c.wantSummary("new")
	c.ask(r.request(order("read", "READ", `{}`)))
	c.wantSummary("said ")
	if newHost.described.Load() != 0 || newHost.working.Load() != 0 {
		t.Error("the new host is in use during an old command's change")
	}

	close(r.release)
	summaries := map[string]string{}
	for len(summaries) < 3 {
		switch m := c.next().(type) {
		case *agentv1.StartRequest:
			c.grant(m.GetJobId(), m.GetStart())
		case *agentv1.CommandResult:
			summaries[m.GetJobId()] = m.GetOutcome().GetSummary()
			c.acknowledge(m.GetJobId(), m.GetSeq())
		}
	}
	if summaries[jobID("old")] != "said " || summaries[jobID("asking")] != "new" || summaries[jobID("held")] != "new" {
		t.Errorf("got %v", summaries)
	}
	c.ask(r.request(order("read again", "READ", `{}`)))
	c.wantSummary("new")
	testbed.Eventually(t, "only the new host to work", func() bool { return oldHost.working.Load() == 0 && newHost.working.Load() == 1 })
	if newHost.described.Load() == 0 {
		t.Error("the new host was never described")
	}
}

func TestARunningShellHoldsUpNoNewCommand(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	r.config.Allow = []string{"SHELL"}
	a, c := r.connect()
	c.begin(r.request(inLane("a", order("shell", "SHELL", `{"wait":true}`))))
	receive(t, "the command to run", r.waiting)
	check(t, r.reload(a, func(c *agent.Config) { c.Commands = r.commandsSaying("new") }))
	c.begin(r.request(order("change", "CHANGE", `{}`)))
	c.wantSummary("new")
}

func TestAChangingCommandCanReloadItsAgent(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	started := make(chan *run, 1)
	r.register(commandspec.Spec{Type: "RELOAD"}, func(context.Context, command.Job, args) (command.Result, error) {
		return command.Result{Summary: "reloaded"}, r.reload(<-started, func(c *agent.Config) { c.Commands = r.commandsSaying("new") })
	})
	a, c := r.connect()
	start := c.ask(r.request(order("reload", "RELOAD", `{}`))).GetStart()
	c.wantQueued(r.request(order("next", "CHANGE", `{}`)))
	started <- a
	c.grant(jobID("reload"), start)
	for range 2 { // The first job's result and the second's request may come in either order.
		switch m := c.next().(type) {
		case *agentv1.CommandResult:
			c.acknowledge(m.GetJobId(), m.GetSeq())
		case *agentv1.StartRequest:
			start = m.GetStart()
		default:
			t.Fatalf("got %T %v", m, m)
		}
	}
	c.grant(jobID("next"), start)
	c.wantSummary("new")
}

func TestAnAgentLeavesARemovedGatewayOnlyOnceAnotherAnswers(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	other := gatewayOn(t, r.dir, script{})
	stranger := newGateway(t, script{}) // It belongs to another installation.
	a, c := r.connect()

	check(t, r.reload(a, func(c *agent.Config) { c.Gateways = []string{stranger.addr} }))
	r.awaitLog("cannot connect")
	c.quiet()

	check(t, r.reload(a, func(c *agent.Config) { c.Gateways = []string{other.addr} }))
	moved := other.accept()
	if m := c.next(); m != nil {
		t.Fatalf("got %v on the old connection", m)
	}
	moved.quiet()

	check(t, r.reload(a, func(c *agent.Config) { c.Gateways, c.Transport = []string{other.addr}, agent.WebSocket }))
	other.accept()
	r.awaitLog("transport=websocket")
}

func TestTheTokenCannotChangeDuringEnrolmentButTheGatewayCan(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{enrol: func(int) error { return fault.Retry(fault.Unavailable, "not now") }})
	other := gatewayOn(t, r.dir, script{})
	a := r.start()
	if err := r.reload(a, func(c *agent.Config) { c.Token = "another" }); err == nil || !strings.HasPrefix(err.Error(), "token: ") {
		t.Errorf("got %v", err)
	}
	check(t, r.reload(a, func(c *agent.Config) { c.Gateways, c.Token = []string{other.addr}, "" }))
	other.accept()
	check(t, r.reload(a, func(c *agent.Config) { c.Gateways, c.Token = []string{other.addr}, "another" }))
}
