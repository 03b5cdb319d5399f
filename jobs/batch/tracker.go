package batch

import (
	"maps"
	"slices"
)

// tracker is a driver's memory of the running targets of one wave. It says which of them to check next, at a
// cost that does not depend on how many there are. A new driver builds it again from the stored targets.
type tracker struct {
	wave int
	// loaded is the position of the first target of the wave that has not been read yet.
	loaded int

	// byJob has the position of each running target, by its job's ID.
	byJob map[string]int
	// unlaunched has the positions of the running targets that are not known to have a job.
	unlaunched map[int]bool
	// due and rotation are queues of job IDs. They may still hold jobs that have left byJob.
	due, rotation []string
}

func newTracker(wave, firstPosition int) *tracker {
	return &tracker{wave: wave, loaded: firstPosition, byJob: map[string]int{}, unlaunched: map[int]bool{}}
}

// describes reports whether the tracker still fits a batch. It does not once another wave has begun, or if the
// store has lost commits, as Redis may in a failover.
func (t *tracker) describes(h header) bool {
	_, started := h.started()
	knowsAll := len(t.byJob) >= h.progress().Open
	return t.wave == h.progress().Wave && (t.loaded < started || t.loaded == started && knowsAll)
}

func (t *tracker) add(running target) {
	id := running.GetTarget().GetJobId()
	t.byJob[id] = running.position
	t.unlaunched[running.position] = true
	t.rotation = append(t.rotation, id)
}

func (t *tracker) markLaunched(position int) { delete(t.unlaunched, position) }

// remove forgets a target that has an outcome.
func (t *tracker) remove(jobID string, position int) {
	delete(t.byJob, jobID)
	delete(t.unlaunched, position)
}

func (t *tracker) markDue(jobIDs []string) { t.due = append(t.due, jobIDs...) }

func (t *tracker) markAllDue() { t.due = slices.Clone(t.rotation) }

// takeDue returns the positions of up to limit targets that are due.
func (t *tracker) takeDue(limit int) []int {
	positions := map[int]bool{}
	for ; len(t.due) > 0 && len(positions) < limit; t.due = t.due[1:] {
		if position, running := t.byJob[t.due[0]]; running {
			positions[position] = true
		}
	}
	return slices.Sorted(maps.Keys(positions))
}

// takePolled returns the positions of the targets that have no job yet, and of up to limit targets that were
// polled longest ago.
func (t *tracker) takePolled(limit int) []int {
	positions := maps.Clone(t.unlaunched)
	var polled []string
	for ; len(t.rotation) > 0 && len(polled) < limit; t.rotation = t.rotation[1:] {
		if position, running := t.byJob[t.rotation[0]]; running {
			positions[position] = true
			polled = append(polled, t.rotation[0])
		}
	}
	t.rotation = append(t.rotation, polled...)
	return slices.Sorted(maps.Keys(positions))
}
