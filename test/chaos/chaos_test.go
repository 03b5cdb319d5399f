// Package chaos runs jobs through gateways, agents and Redis while it breaks them,
// and checks the recorded history against the gateway's promises. It has only tests.
// docs/trust/chaos.md describes the method.
package chaos

import (
	"flag"
	"maps"
	"math/rand/v2"
	"os"
	"os/signal"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/test/harness"
)

var (
	long  = flag.Bool("long", false, "run 100,000 jobs through 500 faults")
	seed  = flag.Uint64("seed", 0, "the schedule's seed (default 1, or a random one with -long)")
	limit = flag.Duration("limit", 0, "stop the load after this long, and check what has happened by then")
)

// plan is the size of a run. It goes on until it has had both its jobs and its faults.
type plan struct {
	seed         uint64
	jobs, faults int
	// Each host has agentsEach, and each agent clientsEach.
	hosts, agentsEach, clientsEach int
	// A client sends burst jobs at once, and rests when they have ended.
	burst           int
	rest, heartbeat time.Duration
	flags           []string
}

func choosePlan() plan {
	p := plan{seed: 1, jobs: 500, faults: 25, hosts: 3, agentsEach: 1, clientsEach: 2, burst: 4, rest: 100 * time.Millisecond, heartbeat: 3 * time.Second}
	if *long {
		p = plan{
			seed: rand.Uint64N(1e9), jobs: 100_000, faults: 500, hosts: 6, agentsEach: 3, clientsEach: 1, burst: 24, heartbeat: 3 * time.Second,
			// Retention keeps Redis small, and so a failover as quick at the end as at the start.
			flags: []string{"--job-retention", "5m", "--event-retention", "30s"},
		}
	}
	if *seed != 0 {
		p.seed = *seed
	}
	return p
}

func TestChaos(t *testing.T) {
	harness.Binary(t, "yakgate")
	t.Parallel()
	p, program := choosePlan(), build(t, witnessProgram)
	t.Logf("seed %d", p.seed)
	redis := startRedis(t)
	s := startSite(t, layout{
		gateways: 3, hosts: p.hosts, agentsEach: p.agentsEach, heartbeat: p.heartbeat, agentProgram: program,
		store: atDistances(redis.route, near, far), flags: append(p.flags, "--store-durability", "all"),
	})

	began := time.Now()
	interrupt := make(chan os.Signal, 1)
	if *long {
		signal.Notify(interrupt, os.Interrupt)
		defer signal.Stop(interrupt)
	}
	over := func() bool { return t.Failed() || len(interrupt) > 0 || *limit > 0 && time.Since(began) > *limit }
	stopSwapping, l := s.startSwapping(p.seed), s.startLoad(p)
	stopReporting := s.reportProgress(l)
	defer stopReporting()
	s.play(p, s.tracks(redis), l, over)
	for l.ended.Load() < int64(p.jobs) && !over() {
		time.Sleep(100 * time.Millisecond)
	}
	l.stop()
	stopSwapping()
	took := time.Since(began)

	redis.endFailovers()
	for gateway := range s.gateways {
		s.probeProgress(gateway, time.Minute)
	}
	s.awaitOpenJobs()
	s.awaitSealedLog()
	h := s.conclude()
	h.promotions = redis.promotions(t)
	v := h.check()
	summarize(t, h, v, took)
	v.requireClean(t)
	if len(h.submissions) < p.jobs || len(h.faults) < p.faults || len(h.promotions) == 0 {
		t.Errorf("the run fell short of %d jobs, %d faults and a failover", p.jobs, p.faults)
	}
}

func (s *site) reportProgress(l *load) (stop func()) {
	done := make(chan struct{})
	var reporter sync.WaitGroup
	reporter.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(30 * time.Second):
				s.record(func(h *history) { s.t.Logf("%s: %d jobs, %d faults", clock(time.Now()), l.ended.Load(), len(h.faults)) })
			}
		}
	})
	return func() { close(done); reporter.Wait() }
}

func summarize(t *testing.T, h *history, v *verdict, took time.Duration) {
	kinds, retries, inDoubt := map[string]int{}, 0, 0
	for _, f := range h.faults {
		kinds[f.kind]++
	}
	for _, s := range h.submissions {
		retries += s.retries
	}
	for _, op := range h.swaps {
		if !op.acknowledged {
			inDoubt++
		}
	}
	t.Logf("%d jobs through %d faults in %s", len(h.submissions), len(h.faults), took.Round(time.Second))
	for _, name := range slices.Sorted(maps.Keys(kinds)) {
		t.Logf("%6d × %s", kinds[name], name)
	}
	t.Logf("%d promotions, %d retried calls, %d jobs started, %d audit events, %d commits on registers (%d in doubt)",
		len(h.promotions), retries, len(h.starts), len(h.events), len(h.swaps), inDoubt)
	t.Logf("explained: %d unknowns, %d offlines, %d reads that a failover undid", v.unknowns, v.offlines, v.droppedReads)
	for _, kind := range []string{lostJob, doubleStart, wentBackwards, falseOffline, unexplainedUnknown, wrongOutcome, flawedLog, notLinearizable, noProgress} {
		t.Logf("%6d %s", len(v.violations[kind]), kind)
	}
}

func (v *verdict) requireClean(t *testing.T) {
	t.Helper()
	const shown = 10
	for kind, found := range v.violations {
		for _, violation := range found[:min(len(found), shown)] {
			t.Errorf("%s: %s", kind, violation)
		}
	}
}
