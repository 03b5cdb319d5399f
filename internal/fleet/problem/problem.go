// Package problem decides from an agent's heartbeats when a problem on its server starts, and when it
// clears. It does no I/O and reads no clock.
//
// Each heartbeat is compared with the stored State, and a difference becomes a Change only after several
// heartbeats in a row have shown it. Nothing but that count is kept in memory. So a reconnect or a
// gateway's restart can delay a change, but can neither repeat nor lose one.
package problem

import (
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// The kinds of problem.
const (
	ServiceDown    = apiv1.ProblemKind_PROBLEM_KIND_SERVICE_DOWN
	DiskFull       = apiv1.ProblemKind_PROBLEM_KIND_DISK_FULL
	RenewalFailing = apiv1.ProblemKind_PROBLEM_KIND_RENEWAL_FAILING
)

// Word returns a kind as events and metrics spell it, such as "disk_full".
func Word(kind apiv1.ProblemKind) string {
	return strings.ToLower(strings.TrimPrefix(kind.String(), "PROBLEM_KIND_"))
}

// Reason says why a problem has cleared.
type Reason string

// The reasons, as events spell them.
const (
	// Recovered means that the service runs, the disk has room, or the certificate is renewed.
	Recovered Reason = "recovered"
	// Removed means that the agent has stopped reporting the subject, or that the certificate is not to be renewed.
	Removed      Reason = "removed"
	StoppedByJob Reason = "stopped_by_job"
	Dismissed    Reason = "dismissed"
	// AgentRevoked also stands for an agent that was replaced or decommissioned.
	AgentRevoked Reason = "agent_revoked"
)

// State is what an agent's record holds about problems.
type State struct {
	Open         []*apiv1.Problem
	Expectations map[string]recordv1.Expectation
}

// StateOf returns a record's State, which shares the record's memory.
func StateOf(r *recordv1.Agent) State { return State{r.GetAgent().GetProblems(), r.GetExpectations()} }

// Find returns an open problem, or nil.
func (s State) Find(kind apiv1.ProblemKind, subject string) *apiv1.Problem {
	i := slices.IndexFunc(s.Open, func(p *apiv1.Problem) bool { return p.GetKind() == kind && p.GetSubject() == subject })
	if i < 0 {
		return nil
	}
	return s.Open[i]
}

// MayStart reports whether a problem is not open yet, and there is room for it.
func (s State) MayStart(kind apiv1.ProblemKind, subject string) bool {
	ofKind := 0
	for _, p := range s.Open {
		if p.GetKind() == kind {
			ofKind++
		}
	}
	return ofKind < OpenProblems && s.Find(kind, subject) == nil
}

// Action is what a Change does.
type Action int

// The actions.
const (
	// Start opens a problem.
	Start Action = iota
	// Recover clears a problem that is over.
	Recover
	// Remove clears any problem of a subject that is gone, and forgets what was expected of it.
	Remove
	// Expect makes a service that was stopped on purpose, and runs again, one that should run.
	Expect
)

// Change is one step from a State towards what a heartbeat says.
type Change struct {
	Action  Action
	Kind    apiv1.ProblemKind
	Subject string
	// Message is set only for Start.
	Message string
}

// Heartbeat is the part of a heartbeat that can show a problem.
type Heartbeat struct {
	Services map[string]agentv1.ServiceState
	Load     *agentv1.SystemLoad
}

func changes(s State, h Heartbeat) []Change {
	return append(serviceChanges(s, h.Services), diskChanges(s, h.Load)...)
}

// Tracker counts how many heartbeats in a row have called for each change. The zero Tracker is ready to
// use, and it holds no memory while heartbeats agree with the State.
type Tracker struct {
	beats map[Change]int // The keys have no Message.
}

func (c Change) key() Change {
	c.Message = ""
	return c
}

func (t *Tracker) isDue(c Change) bool {
	if c.Action == Recover || c.Action == Remove {
		return t.beats[c.key()] >= BeatsToClear
	}
	return t.beats[c.key()] >= BeatsToStart
}

// Observe counts a heartbeat, and reports whether a change is due.
func (t *Tracker) Observe(s State, h Heartbeat) (due bool) {
	before, wanted := t.beats, changes(s, h)
	t.beats = nil
	if len(wanted) > 0 {
		t.beats = make(map[Change]int, len(wanted))
	}
	for _, c := range wanted {
		t.beats[c.key()] = before[c.key()] + 1
	}
	return slices.ContainsFunc(wanted, t.isDue)
}

// Due returns the changes to make. h is the last heartbeat that was observed. s may be newer than the
// State that Observe was given.
func (t *Tracker) Due(s State, h Heartbeat) []Change {
	return slices.DeleteFunc(changes(s, h), func(c Change) bool { return !t.isDue(c) })
}

// Reset discards the heartbeats that were counted for a service, because a job has just started or stopped it.
func (t *Tracker) Reset(service string) {
	for c := range t.beats {
		if c.Kind == ServiceDown && c.Subject == service {
			delete(t.beats, c)
		}
	}
}
