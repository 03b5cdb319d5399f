package chaos

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet/liveness"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	queued     = apiv1.JobState_JOB_STATE_QUEUED
	dispatched = apiv1.JobState_JOB_STATE_DISPATCHED
	accepted   = apiv1.JobState_JOB_STATE_ACCEPTED
	running    = apiv1.JobState_JOB_STATE_RUNNING
	succeeded  = apiv1.JobState_JOB_STATE_SUCCEEDED
	unknown    = apiv1.JobState_JOB_STATE_UNKNOWN
	offline    = apiv1.AgentState_AGENT_STATE_OFFLINE
)

// The kinds of violation.
const (
	lostJob            = "lost jobs"
	doubleStart        = "double starts"
	wentBackwards      = "states going backwards"
	falseOffline       = "false offlines"
	unexplainedUnknown = "unexplained unknowns"
	wrongOutcome       = "wrong outcomes"
	flawedLog          = "flaws in the audit log"
	noProgress         = "stalls"
	notLinearizable    = "registers not linearizable"
)

// failoverReach is how far from a promotion a plain read may go back. Reads do not
// wait for replicas, so they can show what the failover drops.
const failoverReach = 15 * time.Second

// history is all that the checker knows of a run. One machine's clock timed all of it.
type history struct {
	heartbeat   time.Duration
	submissions []*submission
	swaps       []swap
	faults      []injected
	promotions  []time.Time
	// starts counts each key's lines in the witness file.
	starts map[string]int
	// events is the audit log, with each server's events in order.
	events []*apiv1.Event
	flaws  []*apiv1.Finding
	// stalls describes each probe of liveness that failed.
	stalls []string
}

// submission is one client's dealings with one job.
type submission struct {
	key, serverID string
	answers       []answer
	retries       int
	// failure is why the client stopped before it saw the job end.
	failure error
}

type answer struct {
	at    time.Time
	jobID string
	state apiv1.JobState
	// durable says that it answered an enqueue, and so had waited for the replicas.
	durable bool
}

// injected is a fault that has happened.
type injected struct {
	kind, target string
	// serverIDs is set if the target is a host of agents, and crash if that was killed.
	serverIDs    []string
	crash        bool
	began, ended time.Time
}

func (f injected) String() string {
	return fmt.Sprintf("%s to %s: %s %s", clock(f.began), clock(f.ended), f.kind, f.target)
}

func clock(t time.Time) string { return t.Local().Format("15:04:05.000") }

// verdict is what the checker found.
type verdict struct {
	// violations describes each, by kind.
	violations map[string][]string
	// These were allowed, and are counted to show what the run went through.
	unknowns, offlines, droppedReads int
}

func (v *verdict) report(kind, format string, args ...any) {
	v.violations[kind] = append(v.violations[kind], fmt.Sprintf(format, args...))
}

func (h *history) check() *verdict {
	v := &verdict{violations: map[string][]string{}}
	logs := map[string][]*apiv1.Event{}
	for _, e := range h.events {
		logs[e.GetJobId()] = append(logs[e.GetJobId()], e)
	}
	for key, n := range h.starts {
		if n > 1 {
			v.report(doubleStart, "%s started %d times", key, n)
		}
	}
	for _, s := range h.submissions {
		if len(s.answers) == 0 {
			v.report(wrongOutcome, "%s was never acknowledged: %v", s.key, s.failure)
			continue
		}
		log := logs[s.answers[0].jobID]
		h.checkOutcome(v, s, log)
		h.checkAnswers(v, s)
		checkLogOrder(v, s, log)
	}
	h.checkPresence(v)
	for _, flaw := range h.flaws {
		v.report(flawedLog, "%s", flaw.GetMessage())
	}
	for _, stall := range h.stalls {
		v.report(noProgress, "%s", stall)
	}
	for register := range store.Partition(registers) {
		if !linearizable(h.swaps, register) {
			v.report(notLinearizable, "no order of the commits explains register %d", register)
		}
	}
	return v
}

// stage orders the states. A job may move among the first three until it starts, and
// a late result may settle one that is unknown.
func stage(state apiv1.JobState) int {
	switch state {
	case queued, dispatched, accepted:
		return 0
	case running:
		return 1
	case unknown:
		return 2
	}
	return 3
}

func backwards(from, to apiv1.JobState) bool {
	return stage(to) < stage(from) || stage(from) == stage(succeeded) && to != from
}

// checkOutcome compares the ends that the client, the log and the witness know.
func (h *history) checkOutcome(v *verdict, s *submission, log []*apiv1.Event) {
	if len(log) == 0 || log[0].GetType() != audit.JobEnqueued {
		v.report(lostJob, "%s was acknowledged, and the log does not have it", s.key)
		return
	}
	end, told := log[len(log)-1].GetJobState(), s.answers[len(s.answers)-1]
	switch {
	case s.failure != nil:
		v.report(lostJob, "the client gave up on %s (%v): %s", s.key, s.failure, formatEvents(log))
	case stage(end) < stage(unknown):
		v.report(lostJob, "%s never ended: %s", s.key, formatEvents(log))
	case end == succeeded && h.starts[s.key] == 0:
		v.report(lostJob, "%s succeeded, and the witness never saw it", s.key)
	case end != succeeded && end != unknown, backwards(told.state, end):
		v.report(wrongOutcome, "the client was told that %s is %s: %s", s.key, told.state, formatEvents(log))
	}
	i := slices.IndexFunc(log, func(e *apiv1.Event) bool { return e.GetJobState() == unknown })
	if i < 0 {
		return
	}
	// Only an agent that had the job when it crashed can have forgotten what came of it.
	sent := log[max(slices.IndexFunc(log, func(e *apiv1.Event) bool { return e.GetType() == audit.JobDispatched }), 0)]
	if slices.ContainsFunc(h.faultsOf(s.serverID, sent, log[i]), func(f injected) bool { return f.crash }) {
		v.unknowns++
	} else {
		v.report(unexplainedUnknown, "%s: %s", s.key, formatEvents(log))
	}
}

// faultsOf lists the faults that happened to an agent between two events.
func (h *history) faultsOf(serverID string, from, to *apiv1.Event) (faults []injected) {
	for _, f := range h.faults {
		if slices.Contains(f.serverIDs, serverID) && !f.began.After(to.GetTime().AsTime()) && !f.ended.Before(from.GetTime().AsTime()) {
			faults = append(faults, f)
		}
	}
	return faults
}

func (h *history) checkAnswers(v *verdict, s *submission) {
	for i, later := range s.answers {
		if later.jobID != s.answers[0].jobID {
			v.report(wrongOutcome, "%s has two jobs, %s and %s", s.key, s.answers[0].jobID, later.jobID)
		}
		for _, earlier := range s.answers[:i] {
			if !backwards(earlier.state, later.state) {
				continue
			}
			if !earlier.durable && slices.ContainsFunc(h.promotions, func(at time.Time) bool {
				return at.After(earlier.at.Add(-failoverReach)) && at.Before(later.at.Add(failoverReach))
			}) {
				v.droppedReads++
				continue
			}
			v.report(wentBackwards, "%s was %s at %s, and %s at %s", s.key, earlier.state, clock(earlier.at), later.state, clock(later.at))
			return
		}
	}
}

func checkLogOrder(v *verdict, s *submission, log []*apiv1.Event) {
	for i := 1; i < len(log); i++ {
		before, e := log[i-1], log[i]
		if e.GetType() == audit.JobEnqueued || backwards(before.GetJobState(), e.GetJobState()) {
			v.report(wentBackwards, "%s in the log: %s", s.key, formatEvents(log))
			return
		}
	}
}

// checkPresence allows an agent to be marked offline only if it has been silent, and
// a fault of its own explains that. A gateway's fault or Redis's never does.
func (h *history) checkPresence(v *verdict) {
	heard := map[string]*apiv1.Event{}
	for _, e := range h.events {
		server := e.GetServerId()
		if strings.HasPrefix(e.GetActor(), audit.ByAgent("")) {
			heard[server] = e
		}
		if e.GetType() != audit.AgentStateChanged || e.GetAgentState() != offline {
			continue
		}
		// An event is logged somewhat after it was heard, so half the silence is asked for.
		silence := e.GetTime().AsTime().Sub(heard[server].GetTime().AsTime())
		if silence > liveness.MissedForOffline*h.heartbeat/2 && len(h.faultsOf(server, heard[server], e)) > 0 {
			v.offlines++
		} else {
			v.report(falseOffline, "%s at %s, %s after its %s", e.GetDetails()["name"], clock(e.GetTime().AsTime()), silence, heard[server].GetType())
		}
	}
}

func formatEvents(log []*apiv1.Event) string {
	text := log[0].GetJobId()
	for _, e := range log {
		text += fmt.Sprintf("\n\t%s %s %s %s", clock(e.GetTime().AsTime()), e.GetType(), e.GetJobState(), e.GetDetails()["reason"])
	}
	return text
}
