package agent_test

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestAJobOutlivesItsConnections(t *testing.T) {
	bothTransports(t, func(t *testing.T, transport agent.Transport) {
		r := newRig(t, script{})
		r.config.Transport = transport
		_, c := r.connect()
		req := r.request(order("k", "CHANGE", `{"say":"a","wait":true}`))
		start := c.ask(req).GetStart()
		close(c.hangUp)

		c = r.accept()
		if again := expect[*agentv1.StartRequest](c); !proto.Equal(again.GetStart(), start) {
			t.Fatalf("asked again with %v, want %v", again.GetStart(), start)
		}
		c.grant(req.GetJobId(), start)
		job := receive(t, "the command", r.waiting)
		c.acknowledge(req.GetJobId(), expect[*agentv1.CommandLog](c).GetSeq())
		_, _ = job.Stdout().Write([]byte("b"))
		expect[*agentv1.CommandLog](c)
		c.quiet()
		close(c.hangUp)
		close(r.release)

		if e := r.accept().finish(); string(e.output) != "b" || e.seq != 3 {
			t.Fatalf("resumed with %+v", e)
		}
		r.wantStarts(1)
	})
}

func TestAResultThatWasNotAcknowledgedSurvivesACrashWithItsOutput(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	a, c := r.connect()
	c.begin(r.request(order("k", "CHANGE", `{"say":"kept"}`)))
	expect[*agentv1.CommandLog](c)
	expect[*agentv1.CommandResult](c)
	dir := r.snapshot()
	c.acknowledge(jobID("k"), 2)
	a.stop()

	r.config.StateDir = dir
	a, c = r.connect()
	if e := c.finish(); string(e.output) != "kept" || e.seq != 2 || e.outcome.GetReplayed() {
		t.Fatalf("got %+v", e)
	}
	a.stop()
	_, c = r.connect()
	c.quiet()
	c.quiet()
	r.wantStarts(1)
}

func TestACommandCutShortByACrashIsUnknownForGood(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	a, c := r.connect()
	req := r.request(order("k", "CHANGE", `{"wait":true}`))
	c.begin(req)
	receive(t, "the command", r.waiting)
	_, c = r.crash(a, c)
	for _, req.LastEvent = range []uint64{5, 6} {
		if ack := c.ask(req); !ack.GetStarted() {
			t.Fatalf("got %v", ack)
		}
		if e := c.finish(); e.err.GetCode() != fault.OutcomeUnknown || e.seq != req.GetLastEvent()+1 {
			t.Fatalf("ended with %+v", e)
		}
	}
	r.wantStarts(1)
}

func TestAConvergentCommandResumesOnlyWithAGrant(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	a, c := r.connect()
	req := r.request(order("k", "CONVERGE", `{"wait":true}`))
	first := c.begin(req)
	if receive(t, "the command", r.waiting).Resumed() {
		t.Fatal("the first run thinks that it resumes")
	}
	for range 2 {
		a, c = r.crash(a, c)
		if start := c.begin(req); !start.GetResume() || !bytes.Equal(start.GetReplaces(), first.GetId()) {
			t.Fatalf("asked with %v, after %v", start, first)
		}
		if !receive(t, "the command", r.waiting).Resumed() {
			t.Fatal("the command was not told that it resumes")
		}
	}
	_, c = r.crash(a, c)
	c.send(&agentv1.StartDecision{JobId: req.GetJobId(), StartId: c.ask(req).GetStart().GetId(), Error: fault.New(fault.Conflict, "no").Proto()})
	if e := c.finish(); e.err.GetCode() != fault.OutcomeUnknown {
		t.Fatalf("ended with %v", e.err)
	}
	r.wantStarts(3)
}

func TestAJournalThatIsLostDamagedOrRolledBackLeavesTheDecisionToTheGateway(t *testing.T) {
	for name, spoil := range map[string]func(path string, before []byte) error{
		"lost": func(path string, _ []byte) error { return os.Remove(path) },
		"damaged": func(path string, _ []byte) error {
			return os.WriteFile(path, bytes.Repeat([]byte("junk"), 9000), 0o600)
		},
		"rolled back": func(path string, before []byte) error { return os.WriteFile(path, before, 0o600) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, script{})
			a, c := r.connect()
			before, req := r.read("journal.db"), r.request(order("k", "CHANGE", "{}"))
			first := c.begin(req)
			c.finish()
			a.stop()
			check(t, spoil(filepath.Join(r.config.StateDir, "journal.db"), before))

			_, c = r.connect()
			start := c.ask(req).GetStart()
			if len(start.GetId()) == 0 || bytes.Equal(start.GetId(), first.GetId()) || start.GetReplaces() != nil {
				t.Fatalf("asked with %v, which the gateway could take for %v", start, first)
			}
			c.send(&agentv1.StartDecision{JobId: req.GetJobId(), StartId: start.GetId(), Error: fault.New(fault.Conflict, "no").Proto()})
			wantRefusal(t, expect[*agentv1.CommandAck](c), fault.Conflict, false)
			r.wantStarts(1)
		})
	}
}

func TestWithoutItsJournalTheAgentHandsTheStartBackAndRefusesWork(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	r.config.Journal = must(agent.OpenJournal(filepath.Join(t.TempDir(), "shared.db"), r.config.Logger))
	_, c := r.connect()
	req := r.request(order("k", "CHANGE", "{}"))
	start := c.ask(req).GetStart()
	check(t, r.config.Journal.Close())
	c.grant(req.GetJobId(), start)
	for _, ack := range []*agentv1.CommandAck{expect[*agentv1.CommandAck](c), c.ask(req)} {
		wantRefusal(t, ack, fault.Unavailable, true)
		if !bytes.Equal(ack.GetStart().GetId(), start.GetId()) {
			t.Fatalf("handed back %v, want %v", ack.GetStart(), start)
		}
	}
	r.wantStarts(0)
}

func TestAStartThatWasHandedBackIsNamedByTheNext(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	_, c := r.connect()
	req := r.request(order("k", "CHANGE", "{}"))
	first := c.ask(req).GetStart()
	c.send(&agentv1.CommandCancel{JobId: req.GetJobId()})
	expect[*agentv1.CommandAck](c)
	if next := c.ask(req).GetStart(); !bytes.Equal(next.GetReplaces(), first.GetId()) || next.GetResume() {
		t.Fatalf("asked with %v, after %v", next, first)
	}
}

func TestAnInquiryGetsTheOutcomesAndThenTheAnswer(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	r.register(commandspec.Spec{Type: "BIG"}, func(context.Context, command.Job, args) (command.Result, error) {
		return command.Result{Data: []byte(`{"a":"` + string(bytes.Repeat([]byte("x"), 200<<10)) + `"}`)}, nil
	})
	began := time.Now()
	_, c := r.connect()
	keys := map[string]string{}
	for _, key := range []string{"a", "b", "running", "never"} {
		keys[jobID(key)] = key
	}
	for _, key := range []string{"a", "b"} {
		c.begin(r.request(order(key, "BIG", "{}")))
		c.finish()
	}
	c.begin(r.request(order("running", "CHANGE", `{"wait":true}`)))
	receive(t, "the command", r.waiting)

	c.send(&agentv1.JournalInquiry{Keys: keys})
	for range 2 {
		if e := c.finish(); !e.outcome.GetReplayed() {
			t.Fatal("an outcome is not marked as replayed")
		}
	}
	answer := expect[*agentv1.JournalAnswer](c)
	for id, key := range keys {
		if started, told := answer.GetStarted()[id]; !told || started != (key != "never") {
			t.Errorf("%s: started=%t, told=%t", key, started, told)
		}
	}
	if since := answer.GetCompleteSince().AsTime(); since.Before(began) || since.After(time.Now()) {
		t.Errorf("a journal made after %s is complete since %s", began, since)
	}
	close(r.release)
	c.finish()
}

func TestAJobOutlastsTheKeyOfItsOrder(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	a, c := r.connect()
	started, fresh := r.request(order("started", "CHANGE", "{}")), r.request(order("fresh", "CHANGE", "{}"))
	c.begin(started)
	c.finish()
	a.stop()
	for range 3 {
		r.rotate()
	}
	_, c = r.connect()
	wantRefusal(t, c.ask(fresh), fault.InvalidSignature, false)
	if ack := c.ask(started); !ack.GetStarted() {
		t.Fatalf("denied a start that happened: %v", ack)
	}
	c.finish()
}
