// Package waves plans a change to many targets: which go next, and when to stop. It does no I/O, takes the time as
// an argument, and does not know what the change is.
//
// Targets are numbered from 0 and start in that order. Each is in exactly one wave. A target is open from its start
// until it has an outcome. No wave starts while a target is open, after a canary has failed, or once the failure
// budget is exceeded.
package waves

import (
	"fmt"
	"time"
)

// Plan is how a change goes out to a fixed list of targets.
type Plan struct {
	Total int
	// Canary is how many go first, in waves of their own. All must succeed.
	Canary int
	// Parallel is the largest wave, and at least 1.
	Parallel int
	// Budget is how many targets may fail. One more failure halts the change.
	Budget int
	// IgnoreUnreachable keeps unreachable targets out of the budget.
	IgnoreUnreachable bool
	// StartTimeout is how long a target may take to begin. Zero means no limit.
	StartTimeout time.Duration
	// Soak is how long after the change a target must still be connected.
	Soak time.Duration
}

// New works out a plan's numbers. Unset amounts mean no canary, the largest waves
// and no limit on failures.
func New(total int, canary, parallel, budget Amount) Plan {
	p := Plan{
		Total:    total,
		Parallel: max(1, min(parallel.of(total, total), WaveTargets)),
		Budget:   budget.of(total, total),
	}
	if canary.n > 0 {
		p.Canary = min(total, max(1, canary.of(total, 0)))
	}
	return p
}

func (p Plan) wavesFor(targets int) int { return (targets + p.Parallel - 1) / p.Parallel }

// Waves is how many waves there are.
func (p Plan) Waves() int { return p.wavesFor(p.Canary) + p.wavesFor(p.Total-p.Canary) }

// Wave returns the targets of wave n as the half-open range [from, to). Waves are numbered from 1.
func (p Plan) Wave(n int) (from, to int) { return p.through(n - 1), p.through(n) }

// through is how many targets the first n waves hold.
func (p Plan) through(n int) int {
	if rest := n - p.wavesFor(p.Canary); rest >= 0 {
		return min(p.Canary+rest*p.Parallel, p.Total)
	}
	return max(n, 0) * p.Parallel
}

// WaveOf is the wave of a target.
func (p Plan) WaveOf(target int) int {
	if target < p.Canary {
		return target/p.Parallel + 1
	}
	return p.wavesFor(p.Canary) + (target-p.Canary)/p.Parallel + 1
}

// Progress is how far a change has come.
type Progress struct {
	// Wave is how many waves have started.
	Wave int
	// Open counts the targets that have started and have no outcome.
	Open int
	// Failed counts the targets on which the change failed. Unreachable counts those that could not be reached, or
	// whose outcome is unknown.
	Failed, Unreachable int
}

// HaltReason returns the reason why no further target may start, or "" if more may start.
func (p Plan) HaltReason(at Progress) string {
	bad := at.Failed + at.Unreachable
	if bad > 0 && at.Wave <= p.wavesFor(p.Canary) {
		return "a canary did not succeed"
	}
	if p.IgnoreUnreachable {
		bad = at.Failed
	}
	if bad > p.Budget {
		return fmt.Sprintf("the failure budget of %d is spent", p.Budget)
	}
	return ""
}

// Step is what to do next.
type Step int

// The steps.
const (
	// Wait for the open targets.
	Wait Step = iota
	// Start the next wave.
	Start
	// Halt without starting the remaining targets, because too many have failed.
	Halt
	// Finish, because every target has an outcome.
	Finish
)

// Next decides the next step.
func (p Plan) Next(at Progress) Step {
	switch {
	case at.Open > 0:
		return Wait
	case at.Wave >= p.Waves():
		return Finish
	case p.HaltReason(at) != "":
		return Halt
	}
	return Start
}
