package ui

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Tally is how many things are in a state.
type Tally struct {
	State string
	Count uint32
}

// Map is the fleet page's picture of the fleet. It has one mark for each agent.
type Map struct {
	Total uint32
	// Tallies includes the common states even with a count of 0, so that the layout does not shift.
	Tallies []Tally
	// Size is the class that sets the size of the marks.
	Size   string
	Groups []MapGroup
}

// MapGroup is the agents with one value of a label.
type MapGroup struct {
	*apiv1.FleetGroup
	// Named are the agents that the summary names. They are drawn large, so that an agent in trouble
	// stands out however small the Others are.
	Named, Others []Mark
}

// Mark is one agent or, if Ten is set, a row of ten agents in the same state. Rows keep the HTML
// small. A row begins at a multiple of ten, as each line of the map does, so it never wraps.
type Mark struct {
	State, Tone string
	Agent       *apiv1.AgentName
	Ten         bool
}

// MapOf lays a summary out.
func MapOf(s *apiv1.FleetSummary) (m Map) {
	counts := map[string]uint32{}
	for _, t := range s.GetTallies() {
		counts[presence(t)] = t.GetCount()
		m.Total += t.GetCount()
	}
	for i, state := range []string{"online", Stale, "degraded", "offline", "quarantined", "revoked"} {
		if i < 4 || counts[state] > 0 {
			m.Tallies = append(m.Tallies, Tally{state, counts[state]})
		}
	}
	switch {
	case m.Total <= 24:
		m.Size = "named"
	case m.Total <= 3000:
		m.Size = "medium"
	default:
		m.Size = "small"
	}
	for _, group := range s.GetGroups() {
		g := MapGroup{FleetGroup: group}
		at := 0
		for _, t := range group.GetTallies() {
			mark := Mark{State: presence(t), Tone: tone(presence(t))}
			for _, agent := range t.GetAgents() {
				g.Named = append(g.Named, Mark{State: mark.State, Tone: mark.Tone, Agent: agent})
			}
			for left := int(t.GetCount()) - len(t.GetAgents()); left > 0; {
				n := 1
				mark.Ten = at%10 == 0 && left >= 10
				if mark.Ten {
					n = 10
				}
				g.Others = append(g.Others, mark)
				at += n
				left -= n
			}
		}
		m.Groups = append(m.Groups, g)
	}
	return m
}

// Chart shows one measurement over time, as bars in a box that is Width by 100.
type Chart struct {
	Name, Bars, Span string
	Width            int
	Peak             uint32
	// Latest is the current value, or -1 if the agent is disconnected or has not reported one.
	Latest int
}

// ChartsOf draws an agent's load. It returns no charts if the agent has never reported its load.
func ChartsOf(series *apiv1.LoadSeries, a *apiv1.Agent) []Chart {
	load := a.GetSystemLoad()
	if load == nil && len(series.GetSamples()) == 0 {
		return nil
	}
	const pitch = 5
	step, length := series.GetStep().AsDuration(), series.GetSpan().AsDuration()
	steps := int(length / step)
	newest := time.Now().Truncate(step)
	charts := []Chart{
		{Name: "CPU", Latest: percent(load.GetCpuPercent())},
		{Name: "Memory", Latest: percent(load.GetMemoryPercent())},
		{Name: "Disk", Latest: percent(load.GetDiskPercent())},
	}
	for i := range charts {
		c := &charts[i]
		c.Width = steps * pitch
		c.Span = span(length)
		if load == nil || !a.GetConnected() {
			c.Latest = -1
		}
		var bars strings.Builder
		for _, s := range series.GetSamples() {
			value := []uint32{s.GetCpuPercent(), s.GetMemoryPercent(), s.GetDiskPercent()}[i]
			x := (steps - 1 - int(newest.Sub(s.GetTime().AsTime())/step)) * pitch
			fmt.Fprintf(&bars, "M%d 100h%dv-%dh-%dz", x, pitch-1, max(value, 1), pitch-1)
			c.Peak = max(c.Peak, value)
		}
		c.Bars = bars.String()
	}
	return charts
}

// Phase is a stretch of a job's life in one state, placed on a line from 0 to 100.
type Phase struct {
	State, Took string
	From, Width float64
}

// PhasesOf finds the phases in a timeline. The state in which a job ended is not a phase.
func PhasesOf(timeline []*apiv1.TimelineEntry, ended bool) (phases []Phase) {
	changes := slices.CompactFunc(slices.Clone(timeline), func(a, b *apiv1.TimelineEntry) bool {
		return a.GetState() == b.GetState()
	})
	var times []time.Time
	for _, change := range changes {
		times = append(times, change.GetTime().AsTime())
	}
	if !ended {
		times = append(times, time.Now())
	}
	for i := range len(times) - 1 {
		whole := float64(max(times[len(times)-1].Sub(times[0]), 1))
		d := max(times[i+1].Sub(times[i]), 0)
		from := min(max(100*float64(times[i].Sub(times[0]))/whole, 0), 99)
		phases = append(phases, Phase{word(changes[i].GetState()), span(d), from, max(100*float64(d)/whole, 1)})
	}
	return phases
}

// Target is a server's part in a batch or a roll-out.
type Target struct {
	ServerID, Name, JobID string
	Wave                  uint32
	// State is the word that the page shows.
	State, Reason string
}

// BatchTargets describes a batch's targets. One whose job is among jobs and was contradicted shows that, in place of
// the outcome that the batch recorded.
func BatchTargets(all []*apiv1.BatchTarget, jobs []*apiv1.Job) (targets []Target) {
	contradicted := map[string]string{}
	for _, job := range jobs {
		if job.GetContradicted() {
			contradicted[job.GetId()] = jobState(job)
		}
	}
	for _, t := range all {
		targets = append(targets, Target{
			ServerID: t.GetServerId(), Name: t.GetName(), JobID: t.GetJobId(), Wave: t.GetWave(),
			State: cmp.Or(contradicted[t.GetJobId()], word(t.GetState())), Reason: t.GetReason(),
		})
	}
	return targets
}

// RolloutTargets describes a roll-out's targets.
func RolloutTargets(r *apiv1.Rollout, all []*apiv1.RolloutTarget) (targets []Target) {
	for _, t := range all {
		targets = append(targets, Target{
			ServerID: t.GetServerId(), Name: t.GetName(), Wave: t.GetWave(),
			State: rolloutTargetState(r, t), Reason: cmp.Or(t.GetRestoreReason(), t.GetReason()),
		})
	}
	return targets
}

// Wave is the targets that run at the same time.
type Wave struct {
	Number  uint32
	Targets []Target
}

// WavesOf groups targets by wave. They must be in the order in which they run.
func WavesOf(targets []Target) (waves []Wave) {
	for _, t := range targets {
		if len(waves) == 0 || waves[len(waves)-1].Number != t.Wave {
			waves = append(waves, Wave{Number: t.Wave})
		}
		last := &waves[len(waves)-1]
		last.Targets = append(last.Targets, t)
	}
	return waves
}

// visibleWaves returns the waves that have started, and the next few.
func visibleWaves(waves []Wave) []Wave {
	const ahead = 3
	for i, w := range waves {
		if state := w.Targets[0].State; state == "pending" || state == "skipped" {
			return waves[:min(i+ahead, len(waves))]
		}
	}
	return waves
}

// Outcome is an answer that some of a batch's targets gave.
type Outcome struct {
	State, Summary, Output string
	// Truncated is set if the output has a gap, so that the answers may differ after all.
	Truncated bool
	// Targets are the first few, and More counts the others.
	Targets     []*apiv1.BatchTarget
	Count, More int
}

// OutcomesOf groups a batch's targets by their answers. The most common answer comes first.
func OutcomesOf(b *apiv1.Batch) (outcomes []Outcome) {
	const named, outputRunes = 8, 2000
	type answer struct{ state, summary, output string }
	index := map[answer]int{}
	jobs := map[string]*apiv1.Job{}
	for _, job := range b.GetJobs() {
		jobs[job.GetId()] = job
	}
	for _, t := range b.GetTargets() {
		job := jobs[t.GetJobId()]
		if job.GetFinishedAt() == nil {
			continue
		}
		summary := cmp.Or(job.GetError().GetMessage(), job.GetResult().GetSummary())
		a := answer{jobState(job), summary, job.GetResult().GetOutput()}
		if _, known := index[a]; !known {
			index[a] = len(outcomes)
			output := displayText(clip(outputRunes, a.output))
			outcomes = append(outcomes, Outcome{State: a.state, Summary: a.summary, Output: output})
		}
		o := &outcomes[index[a]]
		o.Truncated = o.Truncated || job.GetResult().GetTruncated()
		o.Count++
		if o.Count <= named {
			o.Targets = append(o.Targets, t)
		} else {
			o.More++
		}
	}
	slices.SortStableFunc(outcomes, func(a, b Outcome) int { return b.Count - a.Count })
	return outcomes
}
