package runner

import (
	"time"

	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/agent/internal/process"
)

const orphanPollInterval = 200 * time.Millisecond

// watchOrphans blocks a job's lane until the processes that have outlived their agent or their supervisor are gone.
func (r *Runner) watchOrphans(id string, e *journal.Entry, cancelled bool) {
	l := r.laneNamed(e.Lane)
	l.orphans++
	r.orphanCancelled[id] = cancelled
	r.watchers.Go(func() { r.awaitOrphans(id, e, l) })
}

// awaitOrphans frees the lane once the processes are gone. It stops them once the job is cancelled or past its timeout.
func (r *Runner) awaitOrphans(id string, e *journal.Entry, l *lane) {
	mustStop := func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return r.orphanCancelled[id] || r.Now().After(e.Deadline)
	}
	for _, group := range e.Groups {
		if group.Alive() {
			r.Log.Warn("a command is still running, and nobody will see its end; its lane waits",
				"job_id", id, "trace_id", e.TraceID, "process_group", group.ID, "until", e.Deadline)
		}
		if !awaitGroup(group, mustStop, r.closing) {
			return
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if j := r.jobs[id]; j != nil {
		j.entry.Groups = nil
	}
	if latest, _ := r.Journal.Get(id); latest != nil {
		cleared := *latest
		cleared.Groups = nil
		r.Journal.PutAsync(id, &cleared)
	}
	delete(r.orphanCancelled, id)
	l.orphans--
	r.advance(l)
}

// awaitGroup waits until a process group is gone, and stops it once mustStop reports true. It reports false if quit
// is closed first.
func awaitGroup(group process.Group, mustStop func() bool, quit <-chan struct{}) bool {
	tick := time.NewTicker(orphanPollInterval)
	defer tick.Stop()
	var killAt time.Time
	for group.Alive() {
		switch {
		case !mustStop():
		case killAt.IsZero():
			killAt = time.Now().Add(process.KillGrace)
			group.Stop()
		case time.Now().After(killAt):
			group.Kill()
		}
		select {
		case <-tick.C:
		case <-quit:
			return false
		}
	}
	return true
}
