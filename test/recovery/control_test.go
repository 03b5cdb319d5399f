//go:build linux

package recovery_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// after enqueues a job that waits for another to succeed.
func (s *site) after(id string, a *harness.Agent, word string, then ...string) string {
	s.t.Helper()
	req := s.marked(a, word, then...)
	req.After = id
	return s.Enqueue(req).GetId()
}

// orphan leaves a job unknown, with its command waiting at the gate.
func (s *site) orphan(a *harness.Agent, word string, g *gate) string {
	s.t.Helper()
	id := s.begin(a, word, g.wait())
	a.KillWithSupervisors()
	a.Start()
	s.Await(id, unknown)
	return id
}

func TestCancellingAtEveryStepSaysWhatReallyHappened(t *testing.T) {
	t.Parallel()
	s := newSite(t, harness.Flags("--heartbeat", "10m"))
	v := newValve(t, s.AgentAddr)
	a := s.Agent("web-1", via(v.addr))
	for i, step := range steps() {
		w := &walk{site: s, agent: a, valve: v, gate: newGate(t), word: step.name}
		for _, step := range steps()[:i+1] {
			step.reach(w)
		}
		_, err := s.Client.Jobs.CancelJob(s.Context(), &apiv1.CancelJobRequest{Id: w.id})
		check(t, err)
		v.pass(both)
		s.works(a, "after-"+step.name)

		switch starts := s.witness.Count(w.word); {
		case step.inProgress: // the start was granted, so the cancel races with it
			wantText(t, s.cli(0, "job", "cancel", w.id), "is cancelled")
			if s.job(w.id).GetStartedAt() == nil && starts > 0 || starts > 1 {
				t.Errorf("%s: after %d starts the job is %v", step.name, starts, s.job(w.id))
			}
		case i < 2:
			wantText(t, s.cli(0, "job", "cancel", w.id), "never started")
			s.wantStarts(w.word, 0)
		default:
			wantText(t, s.cli(1, "job", "cancel", w.id), "too late", "succeeded")
			s.wantStarts(w.word, 1)
		}
	}
}

func TestCancellingWaitsForAnAgentThatIsAwayAndReachesAnUnknownJob(t *testing.T) {
	t.Parallel()
	s, gate := newSite(t), newGate(t)
	link := testbed.Proxy(t, s.AgentAddr)
	a := s.Agent("web-1", via(link.Addr))
	started, behind := s.begin(a, "started", gate.wait(), s.witness.Mark("went-on")), s.send(a, "behind")
	link.Cut()
	wantText(t, s.cli(0, "job", "cancel", behind), "never started")
	wantText(t, s.cli(3, "job", "cancel", started, "--timeout", "50ms"), "has not said that it stopped")
	s.Kill()
	s.Start()
	link.Heal()
	s.Await(started, cancelled)
	wantText(t, s.cli(0, "job", "cancel", started), "had started")

	// The lane waits for the orphan's processes, and the gate never opens.
	orphan := s.orphan(a, "orphan", gate)
	held := s.send(a, "held")
	s.Await(held, accepted)
	wantText(t, s.cli(0, "job", "cancel", held), "never started")
	wantText(t, s.cli(3, "job", "cancel", orphan, "--timeout", "50ms"), "is unknown")
	s.works(a, "last")
	if want := []string{"started", "orphan", "last"}; !slices.Equal(s.marks(), want) {
		t.Errorf("the witness saw %v, want %v", s.marks(), want)
	}
}

func TestAJobRunsAfterAnotherOnlyIfThatSucceeded(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		s, gate := newSite(t, store), newGate(t)
		db, web := s.Agent("db"), s.Agent("web")
		good := s.begin(db, "good", gate.wait(), s.witness.Mark("good-ends"))
		bad, dropped := s.send(db, "bad", "exit 3"), s.send(db, "dropped")
		afterGood, afterBad := s.after(good, web, "after-good"), s.after(bad, web, "after-bad")
		inChain, afterDropped := s.after(afterBad, db, "in-chain"), s.after(dropped, db, "after-dropped")
		wantText(t, s.cli(0, "job", "explain", afterGood), "waits for job "+good)
		s.cli(0, "job", "cancel", dropped)
		s.Kill()
		s.Start()
		gate.open()

		s.Await(afterGood, succeeded)
		lost := s.orphan(web, "lost", newGate(t))
		for id, reason := range map[string][]string{
			afterBad: {bad, "is failed"}, inChain: {afterBad, "is cancelled"}, afterDropped: {dropped, "is cancelled"},
			s.after(lost, db, "after-lost"): {lost, "is unknown"},
		} {
			wantText(t, s.Await(id, cancelled).GetError().GetMessage(), reason...)
		}
		marks := slices.DeleteFunc(s.marks(), func(mark string) bool { return mark == "bad" })
		if want := []string{"good", "good-ends", "after-good", "lost"}; !slices.Equal(marks, want) {
			t.Errorf("the witness saw %v, want %v", marks, want)
		}
	})
}

func TestAJobThatWaitsTooLongExpiresAndNeverRuns(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		s, gate := newSite(t, store, harness.Flags("--heartbeat", "10m")), newGate(t)
		off, busy, frozen := s.Agent("off"), s.Agent("busy"), s.Agent("frozen")
		off.Stop()
		s.begin(busy, "first", gate.wait())
		frozen.Pause()
		agents, ids := []*harness.Agent{off, busy, frozen}, []string{}
		for _, a := range agents {
			req := s.marked(a, "stale")
			req.ExpiresSec = 1
			ids = append(ids, s.Enqueue(req).GetId())
		}
		for _, id := range ids {
			if code := s.Await(id, expired).GetError().GetCode(); code != agentv1.ErrorCode_ERR_EXPIRED {
				t.Errorf("the code is %s", code)
			}
		}
		off.Start()
		gate.open()
		frozen.Resume()
		for i, a := range agents {
			s.works(a, "fresh-"+a.Name)
			wantText(t, s.cli(0, "job", "cancel", ids[i]), "is expired", "never started")
		}
		s.wantStarts("stale", 0)
	})
}

func TestALateResultOrAnOperatorSettlesAnUnknownJob(t *testing.T) {
	t.Parallel()
	s, gate := newSite(t, harness.Flags("--heartbeat", "1s")), newGate(t)
	link := testbed.Proxy(t, s.AgentAddr)
	a := s.Agent("web-1", via(link.Addr))
	ids := map[string]string{}
	for _, word := range []string{"late", "resolved"} {
		req := s.marked(a, word, gate.wait(), "echo done")
		req.Lane, req.TimeoutSec = word, 10
		ids[word] = s.Enqueue(req).GetId()
	}
	s.awaitMark("late")
	s.awaitMark("resolved")
	link.Cut()
	gate.open()
	for _, id := range ids {
		s.Await(id, unknown)
		wantText(t, s.cli(3, "job", "wait", id), "may have run")
	}
	s.cli(0, "job", "resolve", ids["resolved"], "failed", "--reason", "the table is missing")

	link.Heal()
	if output := s.Await(ids["late"], succeeded).GetResult().GetOutput(); output != "done\n" {
		t.Errorf("the late output is %q", output)
	}
	// The operator's word stands, and the agent's is kept beside it.
	testbed.Eventually(t, "the agent's result", func() bool { return s.job(ids["resolved"]).GetResult() != nil })
	if job := s.job(ids["resolved"]); job.GetState() != failed || job.GetResolvedBy() == "" {
		t.Errorf("the resolved job is %v", job)
	}
	wantText(t, s.cli(0, "events", "--job", ids["resolved"]), audit.JobResolved, "the table is missing", "agent_says=JOB_STATE_SUCCEEDED")
	for word, id := range ids {
		s.wantStarts(word, 1)
		s.cli(0, "audit", "verify", write(t, "receipt.json", s.CLI("job", "receipt", id).Stdout))
	}
}

func TestAConvergentCommandResumesAfterACrash(t *testing.T) {
	t.Parallel()
	s, gate := newSite(t), newGate(t)
	reload, err := json.Marshal([]string{"/bin/sh", "-c", s.witness.Mark("reload") + "; " + gate.wait()})
	check(t, err)
	config := fmt.Sprintf("services:\n  redis:\n    reload: %s\n    test: [/bin/true]\n    status: [/bin/true]\n", reload)
	a := s.Agent("web-1", harness.Flags("--config", write(t, "agent.yaml", config)))
	id := s.Enqueue(&apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "SERVICE_RELOAD", ArgsJson: `{"service": "redis"}`}).GetId()
	next := s.send(a, "next")
	s.awaitMark("reload")
	a.Kill()
	gate.open()
	a.Start()
	s.Await(id, succeeded)
	s.Await(next, succeeded)
	if want := []string{"reload", "reload", "next"}; !slices.Equal(s.marks(), want) {
		t.Errorf("the witness saw %v, want %v", s.marks(), want)
	}
	wantText(t, s.cli(0, "job", "explain", id), "resumed after a crash")
}
