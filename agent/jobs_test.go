package agent_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

func TestAChangingJobRunsOnlyOnceItsStartIsGranted(t *testing.T) {
	bothTransports(t, func(t *testing.T, transport agent.Transport) {
		r := newRig(t, script{})
		r.config.Transport = transport
		a, c := r.connect()
		if c.transport != transport.String() || a.Identity().ServerID != serverID {
			t.Fatalf("connected by %s as %+v", c.transport, a.Identity())
		}
		req := r.request(order("k", "CHANGE", `{"say":"hi"}`))
		ack := c.ask(req)
		c.grant(req.GetJobId(), &agentv1.Start{Id: make([]byte, 16)})
		if again := c.ask(req); !proto.Equal(again.GetStart(), ack.GetStart()) || again.GetStarted() {
			t.Fatalf("a second copy got %v, and the first %v", again, ack)
		}
		r.wantStarts(0)

		c.grant(req.GetJobId(), ack.GetStart())
		c.grant(req.GetJobId(), ack.GetStart())
		e := c.finish()
		outputSum, orderSum := sha256.Sum256([]byte("hi")), sha256.Sum256(req.GetOrder().GetOrder())
		if o := e.outcome; e.err != nil || string(e.output) != "hi" || e.seq != 2 || o.GetSummary() != "said hi" || o.GetReplayed() || o.GetSpans() != nil ||
			!bytes.Equal(o.GetOutputSha256(), outputSum[:]) || !bytes.Equal(o.GetOrderSha256(), orderSum[:]) {
			t.Fatalf("ended with %+v", e)
		}
		c.quiet()
		r.wantStarts(1)
	})
}

func withSecret(g *gateway, key, commandType, shown, whole string) *agentv1.CommandRequest {
	o, secrets := order(key, commandType, shown), signing.NewSecrets([]byte(whole))
	o.SecretsHash = signing.SecretsHash(secrets)
	req := g.request(o)
	req.Secrets = secrets
	return req
}

func TestEachBadRequestIsRefusedWithItsOwnCode(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	r.register(commandspec.Spec{Type: "DEPLOY", Capabilities: []string{"docker"}}, r.speak)
	r.host.docker.Store(true)
	r.config.AllowCapabilities, r.config.Deny = []string{"NGINX"}, []string{" converge"}
	_, c := r.connect()
	if h := c.hello.GetHost(); !slices.Equal(h.GetCapabilities(), []string{"nginx"}) || len(h.GetCustomCommands()) != 4 ||
		!slices.Equal(h.GetAllowedCommands(), []string{"CHANGE", "DEPLOY", "READ"}) {
		t.Fatalf("advertised %v", h)
	}
	ordered := func(change func(*agentv1.Order)) *agentv1.CommandRequest {
		o := order("k", "CHANGE", "{}")
		change(o)
		return r.request(o)
	}
	edited := func(req *agentv1.CommandRequest, change func(*agentv1.CommandRequest)) *agentv1.CommandRequest {
		if req == nil {
			req = r.request(order("k", "CHANGE", "{}"))
		}
		change(req)
		return req
	}
	secret := func() *agentv1.CommandRequest {
		return withSecret(r.gateway, "k", "CHANGE", `{"password":"[secret]"}`, `{"password":"hunter22"}`)
	}
	_, stranger, _ := ed25519.GenerateKey(nil)
	for code, requests := range map[fault.Code]map[string]*agentv1.CommandRequest{
		fault.InvalidSignature: {
			"no order":           edited(nil, func(m *agentv1.CommandRequest) { m.Order = nil }),
			"a stranger's order": requestBy(stranger, order("k", "CHANGE", "{}")),
			"a made-up job ID":   ordered(func(o *agentv1.Order) { o.JobId = jobID("other") }),
			"another job":        edited(nil, func(m *agentv1.CommandRequest) { m.JobId = jobID("other") }),
			"another type":       edited(nil, func(m *agentv1.CommandRequest) { m.Type = "READ" }),
			"other args":         edited(nil, func(m *agentv1.CommandRequest) { m.ArgsJson = `{"say":"x"}` }),
			"another timeout":    edited(nil, func(m *agentv1.CommandRequest) { m.TimeoutSec++ }),
			"another key":        edited(nil, func(m *agentv1.CommandRequest) { m.IdempotencyKey = "other" }),
			"other capabilities": edited(nil, func(m *agentv1.CommandRequest) { m.RequiredCapabilities = []string{"nginx"} }),
			"unordered secrets":  edited(nil, func(m *agentv1.CommandRequest) { m.Secrets = &agentv1.Secrets{ArgsJson: "{}"} }),
			"missing secrets":    edited(secret(), func(m *agentv1.CommandRequest) { m.Secrets = nil }),
			"swapped secrets":    edited(secret(), func(m *agentv1.CommandRequest) { m.Secrets.ArgsJson = `{"password":"other one"}` }),
			"args among secrets": withSecret(r.gateway, "k", "CHANGE", `{"password":"[secret]"}`, `{"password":"hunter22","say":"x"}`),
		},
		fault.Unauthorized: {
			"another tenant":   ordered(func(o *agentv1.Order) { o.TenantId = serverID }),
			"another server":   ordered(func(o *agentv1.Order) { o.ServerId = tenantID }),
			"SHELL by default": r.request(order("k", "SHELL", "{}")),
			"a denied command": r.request(order("k", "CONVERGE", "{}")),
		},
		fault.Expired:  {"an old order": ordered(func(o *agentv1.Order) { o.ExpiresAt = timestamppb.New(time.Now().Add(-time.Minute)) })},
		fault.NotFound: {"an unknown type": r.request(order("k", "CHANGED", "{}"))},
		fault.CapabilityMissing: {
			"the order's": ordered(func(o *agentv1.Order) { o.RequiredCapabilities = []string{"nginx", "apache"} }),
			"the spec's":  r.request(order("k", "DEPLOY", "{}")),
		},
		fault.InvalidArgs: {
			"not JSON":           r.request(order("k", "CHANGE", "{")),
			"against the schema": r.request(order("k", "CHANGE", `{"say":1}`)),
			"no timeout":         ordered(func(o *agentv1.Order) { o.TimeoutSec = 0 }),
		},
	} {
		for name, req := range requests {
			if ack := c.ask(req); ack.GetAccepted() || ack.GetError().GetCode() != code || ack.GetError().GetRetryable() || ack.GetCmdId() != req.GetCmdId() {
				t.Errorf("%s: got %v, want a final %s", name, ack, code)
			}
		}
	}
	r.wantStarts(0)
	c.begin(secret())
	if e := c.finish(); e.err != nil {
		t.Fatalf("the refusals spoiled the key: %v", e.err)
	}
}

func TestAPinnedOrderKeyLeavesTheGatewayUnableToOrder(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	public, backend, _ := ed25519.GenerateKey(nil)
	r.config.OrderKeys = [][]byte{public}
	_, c := r.connect()
	wantRefusal(t, c.ask(r.request(order("k", "CHANGE", "{}"))), fault.InvalidSignature, false)
	c.begin(requestBy(backend, order("k", "CHANGE", "{}")))
	c.finish()
	r.wantStarts(1)
}

func TestAKnownKeyGetsItsRecordedOutcomeEvenAfterARestart(t *testing.T) {
	t.Parallel()
	for _, commandType := range []string{"CHANGE", "READ"} {
		r := newRig(t, script{})
		a, c := r.connect()
		if ack := c.ask(r.request(order("k", commandType, `{"say":"hi","wait":false}`))); ack.GetStarted() != (commandType == "READ") {
			t.Fatalf("%s got %v", commandType, ack)
		} else if !ack.GetStarted() {
			c.grant(ack.GetJobId(), ack.GetStart())
		}
		c.finish()
		for range 2 {
			o := order("k", commandType, `{ "wait": false, "say": "hi" }`)
			o.ExpiresAt = timestamppb.New(time.Now().Add(-time.Hour))
			req := r.request(o)
			req.LastEvent = 40
			if ack := c.ask(req); !ack.GetAccepted() || !ack.GetStarted() || ack.GetStart() != nil {
				t.Fatalf("a repeat got %v", ack)
			}
			if e := c.finish(); !e.outcome.GetReplayed() || e.outcome.GetSummary() != "said hi" || e.seq != 41 || e.output != nil {
				t.Fatalf("a repeat ended with %+v", e)
			}
			wantRefusal(t, c.ask(r.request(order("k", commandType, `{"say":"other"}`))), fault.Conflict, false)
			a.stop()
			a, c = r.connect()
		}
		r.wantStarts(1)
	}
}

func TestALaneRunsItsJobsInOrderWhileOthersPass(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	_, c := r.connect()
	first := r.request(order("1", "CHANGE", `{"wait":true}`))
	c.begin(first)
	receive(t, "the first job", r.waiting)
	if ack := c.ask(first); !ack.GetStarted() {
		t.Fatalf("a copy of a running job got %v", ack)
	}
	for _, key := range []string{"2", "3", "4"} {
		if ack := c.ask(r.request(order(key, "CHANGE", "{}"))); !ack.GetAccepted() || ack.GetStart() != nil {
			t.Fatalf("job %s, in a busy lane, got %v", key, ack)
		}
	}
	c.ask(r.request(order("read", "READ", "{}")))
	c.finish()
	beside := order("beside", "CHANGE", "{}")
	beside.Lane = "other"
	c.begin(r.request(beside))
	c.finish()
	c.send(&agentv1.CommandCancel{JobId: jobID("2")})
	wantRefusal(t, expect[*agentv1.CommandAck](c), fault.Cancelled, false)

	close(r.release)
	third := expect[*agentv1.StartRequest](c)
	c.finish()
	c.send(&agentv1.StartDecision{JobId: jobID("3"), StartId: third.GetStart().GetId(), Error: fault.New(fault.Expired, "late").Proto()})
	if ack := expect[*agentv1.CommandAck](c); ack.GetJobId() != jobID("3") || ack.GetAccepted() || !proto.Equal(ack.GetStart(), third.GetStart()) {
		t.Fatalf("a refused start was answered with %v", ack)
	}
	fourth := expect[*agentv1.StartRequest](c)
	c.grant(jobID("4"), fourth.GetStart())
	c.finish()
	r.wantStarts(4)
}

func TestAJobReportsHowItReallyEnded(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	r.register(commandspec.Spec{Type: "ODD"}, func(ctx context.Context, job command.Job, a args) (command.Result, error) {
		switch a.Say {
		case "panic":
			panic("boom")
		case "exit":
			return command.Result{ExitCode: 3}, nil
		case "field":
			return command.Result{}, command.InvalidArg("say", "no")
		case "huge":
			data, _ := json.Marshal(map[string]string{"a": strings.Repeat("x", wirelimit.OutcomeBytes)})
			return command.Result{Data: data, Summary: "\xff" + strings.Repeat("é", wirelimit.MessageBytes)}, nil
		}
		r.waiting <- job
		<-ctx.Done()
		return command.Result{}, nil
	})
	_, c := r.connect()
	for i, want := range []struct {
		commandType, args string
		cancel            bool
		code              fault.Code
	}{
		{"ODD", `{"say":"panic"}`, false, fault.ExecutionFailed},
		{"ODD", `{"say":"exit"}`, false, fault.ExecutionFailed},
		{"ODD", `{"say":"field"}`, false, fault.InvalidArgs},
		{"ODD", `{"say":"huge"}`, false, 0},
		{"ODD", `{"say":"finishes anyway"}`, true, 0},
		{"CHANGE", `{"wait":true}`, true, fault.Cancelled},
	} {
		req := r.request(order(fmt.Sprint(i), want.commandType, want.args))
		c.begin(req)
		if want.cancel {
			receive(t, "the command", r.waiting)
			c.send(&agentv1.CommandCancel{JobId: req.GetJobId()})
		}
		e := c.finish()
		if e.err.GetCode() != want.code || (e.outcome.GetExitCode() == 0) != (want.code == 0) ||
			proto.Size(e.outcome) > wirelimit.OutcomeBytes || len(e.outcome.GetSummary()) > wirelimit.MessageBytes {
			t.Errorf("%s ended with %v and %.200v, want %s", want.args, e.err, e.outcome, want.code)
		}
	}
}

func TestACommandIsStoppedAtItsTimeout(t *testing.T) {
	slow(t)
	t.Parallel()
	r := newRig(t, script{})
	_, c := r.connect()
	o := order("k", "CHANGE", `{"wait":true}`)
	o.TimeoutSec = 1
	c.begin(r.request(o))
	if e := c.finish(); e.err.GetCode() != fault.Timeout {
		t.Fatalf("ended with %v", e.err)
	}
}

func TestSecretsReachTheCommandAndNothingElse(t *testing.T) {
	t.Parallel()
	const password = "hunter22-\"quoted\""
	r := newRig(t, script{})
	r.register(commandspec.Spec{Type: "BLURT"}, func(_ context.Context, job command.Job, a args) (command.Result, error) {
		job.Step(a.Password, a.Password)
		for _, b := range []byte("<" + a.Password + ">") {
			_, _ = job.Stderr().Write([]byte{b})
		}
		data, _ := json.Marshal(map[string][]string{a.Password: {"is " + a.Password}})
		return command.Result{ExitCode: len(a.Password), Summary: a.Password, Data: data, Artifacts: []*agentv1.Artifact{{Ref: a.Password}}},
			fmt.Errorf("%q is wrong", a.Password)
	})
	a, c := r.connect()
	req := withSecret(r.gateway, "k", "BLURT", `{"password":"[secret]","say":"plain-arg"}`, fmt.Sprintf(`{"password":%q,"say":"plain-arg"}`, password))
	req.Traceparent = "00-" + strings.Repeat("a", 32) + "-" + strings.Repeat("b", 16) + "-01"
	c.begin(req)
	e := c.finish()
	if int(e.outcome.GetExitCode()) != len(password) || string(e.output) != "<***>" || e.outcome.GetDataJson() != `{"***":["is ***"]}` {
		t.Fatalf("ended with %q and %v", e.output, e.outcome)
	}
	a.stop()
	all := prototext.Format(e.outcome) + prototext.Format(e.err) + prototext.Format(e.steps[0]) + r.logs.String() + string(r.read("journal.db"))
	if strings.Contains(all, "hunter22") || strings.Contains(all, "plain-arg") {
		t.Fatal("an arg got out")
	}
}

func TestASampledJobHasASpanForItselfAndEachStep(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	r.register(commandspec.Spec{Type: "STEPS", ReadOnly: true}, func(_ context.Context, job command.Job, _ args) (command.Result, error) {
		job.Step("one", "")
		job.Step("two", "")
		return command.Result{Summary: job.Traceparent()}, io.EOF
	})
	_, c := r.connect()
	trace, parent := strings.Repeat("a", 32), strings.Repeat("b", 16)
	run := func(flags string) ending {
		req := r.request(order(flags, "STEPS", "{}"))
		req.Traceparent = "00-" + trace + "-" + parent + "-" + flags
		c.ask(req)
		return c.finish()
	}
	e := run("01")
	s := e.outcome.GetSpans()
	if len(s) != 3 || s[0].GetName() != "execute STEPS" || hex.EncodeToString(s[0].GetParentSpanId()) != parent ||
		!bytes.Equal(s[2].GetParentSpanId(), s[0].GetSpanId()) || s[1].GetError() != "" || s[2].GetError() == "" ||
		e.outcome.GetSummary() != "00-"+trace+"-"+hex.EncodeToString(s[0].GetSpanId())+"-01" || e.steps[0].GetEnvelope().GetTraceId() != trace {
		t.Fatalf("got %v", e.outcome)
	}
	if e := run("00"); e.outcome.GetSpans() != nil || len(e.steps) != 2 {
		t.Fatalf("unsampled, got %v", e.outcome)
	}
}

func TestAFloodIsCutToTheLimitsAndWaitsForAcknowledgements(t *testing.T) {
	t.Parallel()
	const printed = 20 << 20
	r := newRig(t, script{})
	r.register(commandspec.Spec{Type: "FLOOD"}, func(_ context.Context, job command.Job, a args) (command.Result, error) {
		for i := 0; a.Wait && i < 2*wirelimit.ProgressEvents; i++ {
			job.Step("step", "")
		}
		for i := 0; !a.Wait && i < printed>>20; i++ {
			_, _ = job.Stdout().Write(bytes.Repeat([]byte{byte(i)}, 1<<20))
		}
		r.waiting <- job
		return command.Result{}, nil
	})
	_, c := r.connect()
	for _, steps := range []bool{false, true} {
		c.begin(r.request(order(fmt.Sprint(steps), "FLOOD", fmt.Sprintf(`{"wait":%t}`, steps))))
		receive(t, "the flood to end", r.waiting)
		events, size := 0, 0
		for range 20 { // each answer overtakes the events, so it takes a few to see them all
			c.send(&agentv1.JournalInquiry{})
			for m := c.next(); nameOf(m) != "JournalAnswer"; m = c.next() {
				events, size = events+1, size+proto.Size(m)
			}
		}
		if events > wirelimit.UnackedEvents || size > wirelimit.UnackedBytes {
			t.Fatalf("%d events and %d bytes came with no acknowledgement", events, size)
		}
		close(c.hangUp)
		c = r.accept()
		e := c.finish()
		if steps {
			if len(e.steps) != wirelimit.ProgressEvents {
				t.Fatalf("got %d steps", len(e.steps))
			}
			continue
		}
		half := wirelimit.OutputBytes / 2
		sum := sha256.Sum256(e.output)
		if !bytes.Equal(e.output, slices.Concat(make([]byte, half), bytes.Repeat([]byte{printed>>20 - 1}, half))) ||
			e.logs[len(e.logs)/2].GetSkippedBytes() != printed-wirelimit.OutputBytes || !bytes.Equal(sum[:], e.outcome.GetOutputSha256()) {
			t.Fatalf("got %d bytes in %d chunks, and not the head, the gap and the tail", len(e.output), len(e.logs))
		}
	}
}

func TestAChangeOfTheHostIsReportedBeforeTheResultOfItsJob(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	r.register(commandspec.Spec{Type: "INSTALL"}, func(context.Context, command.Job, args) (command.Result, error) {
		r.host.docker.Store(true)
		return command.Result{}, nil
	})
	_, c := r.connect()
	c.begin(r.request(order("k", "INSTALL", "{}")))
	changed := expect[*agentv1.AgentStateChanged](c)
	if changed.GetCapabilityHash() == c.hello.GetCapabilityHash() || !slices.Equal(changed.GetHost().GetCapabilities(), []string{"docker", "nginx"}) {
		t.Fatalf("got %v", changed)
	}
	c.finish()
}

func TestAStoppingAgentFinishesWhatRunsAndRefusesTheRest(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	r.config.ShutdownGrace = time.Minute
	a, c := r.connect()
	c.begin(r.request(order("running", "CHANGE", `{"wait":true}`)))
	receive(t, "the command", r.waiting)
	asking := order("asking", "CHANGE", "{}")
	asking.Lane = "other"
	start := c.ask(r.request(asking)).GetStart()
	a.cancel()
	handBack := expect[*agentv1.CommandAck](c)
	wantRefusal(t, handBack, fault.Unavailable, true)
	if !proto.Equal(handBack.GetStart(), start) {
		t.Fatalf("handed back %v, want %v", handBack.GetStart(), start)
	}
	c.grant(asking.GetJobId(), start)
	wantRefusal(t, c.ask(r.request(order("new", "READ", "{}"))), fault.Unavailable, true)
	close(r.release)
	if e := c.finish(); e.err != nil {
		t.Fatal(e.err)
	}
	check(t, a.result())
	r.wantStarts(1)
}

func TestACommandThatOutlastsTheGraceIsStoppedAndReported(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	a, c := r.connect()
	c.begin(r.request(order("k", "CHANGE", `{"wait":true}`)))
	receive(t, "the command", r.waiting)
	a.cancel()
	if e := c.finish(); e.err.GetCode() != fault.Cancelled || e.err.GetDetails()["reason"] != "shutdown" {
		t.Fatalf("ended with %v", e.err)
	}
	check(t, a.result())
}
