//go:build linux

package recovery_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// walk is one job on its way through a valve.
type walk struct {
	*site
	agent    *harness.Agent
	valve    *valve
	gate     *gate
	word, id string
}

func (w *walk) request() *apiv1.EnqueueJobRequest {
	return w.marked(w.agent, w.word, "echo before", w.gate.wait(), "echo after")
}

// step is a point in a job's life, and the way there from the one before.
type step struct {
	name  string
	reach func(w *walk)
	// inProgress says that the start has been granted, and that the command has not ended.
	inProgress bool
}

func steps() []step {
	return []step{
		{"request-on-its-way", func(w *walk) {
			w.valve.pass(neither)
			w.id = w.Enqueue(w.request()).GetId()
			w.valve.await(down, requestBytes)
			w.Await(w.id, dispatched)
		}, false},
		{"acceptance-on-its-way", func(w *walk) {
			w.valve.pass(down)
			w.valve.await(up, frameBytes)
		}, false},
		{"grant-on-its-way", func(w *walk) {
			w.valve.pass(up)
			w.Await(w.id, running)
			w.valve.await(down, frameBytes)
		}, true},
		{"grant-just-delivered", func(w *walk) { w.valve.pass(down) }, true},
		{"command-started", func(w *walk) {
			w.awaitMark(w.word)
			w.valve.await(up, frameBytes)
		}, true},
		{"output-stored", func(w *walk) {
			w.valve.pass(up)
			w.awaitOutput(w.id, "before\n")
			w.valve.await(down, frameBytes)
		}, true},
		{"output-acknowledged", func(w *walk) { w.valve.pass(down) }, true},
		{"result-on-its-way", func(w *walk) {
			w.valve.pass(neither)
			w.gate.open()
			awaitLog(w.t, w.agent.Log, "finished a job", w.id)
		}, false},
		{"result-stored", func(w *walk) {
			w.valve.pass(up)
			w.Await(w.id, succeeded)
			w.valve.await(down, frameBytes)
		}, false},
		{"result-acknowledged", func(w *walk) { w.valve.pass(down) }, false},
	}
}

// Each step has an agent of its own, so one death of the gateway meets them all.
func TestKillingEitherEndAtEveryStepStartsNoJobTwice(t *testing.T) {
	t.Parallel()
	transports(t, func(t *testing.T, transport harness.Option) {
		harness.Stores(t, func(t *testing.T, store harness.Option) {
			// No heartbeat's deadline may end a connection that a valve holds.
			s := newSite(t, store, harness.Flags("--heartbeat", "10m"))
			var walks []*walk
			for _, step := range steps() {
				w := &walk{site: s, agent: s.NewAgent(step.name), valve: newValve(t, s.AgentAddr)}
				w.agent.Start(transport, via(w.valve.addr), harness.RuntimeDir(t))
				walks = append(walks, w)
			}
			for _, w := range walks {
				s.AwaitAgent(w.agent.Name, (*apiv1.Agent).GetConnected)
				s.works(w.agent, "first/"+w.agent.Name)
			}
			crash(s, walks, "agent", true, false)
			crash(s, walks, "gateway", false, true)
			crash(s, walks, "both", true, true)
		})
	})
}

func crash(s *site, walks []*walk, round string, killAgents, killGateway bool) {
	for i, w := range walks {
		w.word, w.gate = round+"/"+w.agent.Name, newGate(s.t)
		for _, step := range steps()[:i+1] {
			step.reach(w)
		}
		if killAgents {
			w.agent.Kill()
		}
	}
	if killGateway {
		s.Kill()
		s.Start()
	}
	for _, w := range walks {
		w.valve.reset()
		w.gate.open()
		if killAgents {
			w.agent.Start()
		}
	}
	for _, w := range walks {
		w.verify()
	}
}

func (w *walk) verify() {
	t := w.t
	// As a backend would that is not sure of its first call.
	if again := w.Enqueue(w.request()).GetId(); again != w.id {
		t.Errorf("%s: the same key gave job %s, and then %s", w.word, w.id, again)
	}
	w.works(w.agent, "after/"+w.word)
	job := w.job(w.id)
	if starts := w.witness.Count(w.word); job.GetState() != succeeded || starts != 1 {
		t.Errorf("%s: the job is %s after %d starts: %v", w.word, job.GetState(), starts, job.GetError())
	}
	logged := map[string]int{}
	for _, event := range w.Events(&apiv1.EventFilter{JobId: w.id, ServerId: w.agent.Name}) {
		logged[event.GetType()]++
	}
	if logged[audit.JobEnqueued] != 1 || logged[audit.JobStarted] != 1 || logged[audit.CommandResult]+logged[audit.CommandError]+logged[audit.JobUnknown] != 1 {
		t.Errorf("%s: the log should have one enqueue, one start and one end: %v", w.word, logged)
	}
	if output := job.GetResult().GetOutput(); output != "before\nafter\n" {
		t.Errorf("%s: the output is %q", w.word, output)
	}
}

// The valve stops between messages. Here the kills fall where they may, within
// commits and enqueues too.
func TestLanesKeepTheirOrderAndLoseNothingThroughRandomKills(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		const kills, jobsPerKill = 10, 12
		lanes, random := []string{"", "backups", "deploys"}, rand.New(rand.NewPCG(3, 14))
		s := newSite(t, store, harness.Flags("--heartbeat", "1s"))
		a := s.Agent("web-1", harness.RuntimeDir(t))
		name := func(n int) string { return fmt.Sprintf("%s:%03d", lanes[n%len(lanes)], n) }

		ids := make([]string, kills*jobsPerKill)
		for kill := range kills {
			backend, ctx, enqueued := s.Client, s.Context(), make(chan error, 1)
			go func() {
				var err error
				for n := kill * jobsPerKill; n < (kill+1)*jobsPerKill && err == nil; n++ {
					req := s.marked(a, name(n), "sleep 0.02", s.witness.Mark(name(n)+":end"))
					req.Lane = lanes[n%len(lanes)]
					job, failure := backend.Enqueue(ctx, req)
					ids[n], err = job.GetId(), failure
				}
				enqueued <- err
			}()
			if kill%2 == 0 {
				s.awaitAny(name(kill*jobsPerKill), name(kill*jobsPerKill+1))
			}
			time.Sleep(time.Duration(random.IntN(30_000)) * time.Microsecond)
			if kill%2 == 0 {
				a.Kill()
				a.Start()
			} else {
				s.Kill()
				s.Start()
			}
			check(t, <-enqueued)
		}

		for n, id := range ids {
			s.Await(id, succeeded)
			if s.witness.Count(name(n)) != 1 || s.witness.Count(name(n)+":end") != 1 {
				t.Errorf("job %s succeeded, and the witness did not see it run once", name(n))
			}
		}
		// A job's end sorts after its start, and before the next start in its lane.
		last := map[string]string{}
		for _, mark := range s.marks() {
			lane, _, _ := strings.Cut(mark, ":")
			if mark <= last[lane] {
				t.Errorf("the witness saw %s after %s", mark, last[lane])
			}
			last[lane] = mark
		}
	})
}

func (s *site) awaitAny(words ...string) {
	s.t.Helper()
	testbed.Eventually(s.t, "a job to start", func() bool {
		return slices.ContainsFunc(words, func(word string) bool { return s.witness.Count(word) > 0 })
	})
}

func TestALaneWaitsForACommandThatOutlivedItsAgent(t *testing.T) {
	t.Parallel()
	s, gate := newSite(t), newGate(t)
	a := s.Agent("web-1")
	orphan := s.begin(a, "orphan", gate.wait(), s.witness.Mark("orphan-ends"))
	next := s.send(a, "next")
	a.KillWithSupervisors()
	a.Start()
	s.Await(orphan, unknown)
	s.Await(next, accepted)
	s.wantLaneHeldByOrphan(a, gate, next)
}

// wantLaneHeldByOrphan checks that the job next waits for the orphan at the gate, and that another lane does not.
func (s *site) wantLaneHeldByOrphan(a *harness.Agent, gate *gate, next string) {
	s.t.Helper()
	beside := s.marked(a, "beside")
	beside.Lane = "other"
	s.Await(s.Enqueue(beside).GetId(), succeeded)

	gate.open()
	s.Await(next, succeeded)
	if want := []string{"orphan", "beside", "orphan-ends", "next"}; !slices.Equal(s.marks(), want) {
		s.t.Errorf("the witness saw %v, want %v", s.marks(), want)
	}
}

func TestAJournalThatWasRolledBackLostOrDamagedStartsNothingAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	a := s.Agent("web-1", harness.RuntimeDir(t))
	journal := func() string { return filepath.Join(a.Dir, "journal.db") }
	s.works(a, "first")
	a.Stop()
	image := snapshot(t, a.Dir)
	a.Start()
	for _, harm := range []struct {
		name string
		do   func()
	}{
		{"snapshot", func() { a.Dir = image }},
		{"lost", func() { check(t, os.Remove(journal())) }},
		{"cut-short", func() { check(t, os.Truncate(journal(), 9000)) }},
		{"overwritten", func() { check(t, os.WriteFile(journal(), []byte(strings.Repeat("rubbish ", 8192)), 0o600)) }},
	} {
		gate := newGate(t)
		id := s.begin(a, harm.name, gate.wait())
		a.Kill()
		gate.open()
		harm.do()
		a.Start()
		s.works(a, "after-"+harm.name)
		wantText(t, s.Await(id, unknown).GetError().GetMessage(), "resolve the job")
		s.wantStarts(harm.name, 1)
	}
}
