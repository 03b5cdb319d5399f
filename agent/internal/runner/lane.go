package runner

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// lane runs its jobs one at a time, in order.
type lane struct {
	name string
	// jobs[0] is the job that is running, or is the next to run.
	jobs []*job
	// orphans counts the jobs of an earlier run whose processes are still alive. The lane waits for them.
	orphans int
}

// laneNamed returns a lane. The empty name is that of the default lane, as it is on the gateway.
func (r *Runner) laneNamed(name string) *lane {
	name = cmp.Or(name, jobs.DefaultLane)
	if r.lanes[name] == nil {
		r.lanes[name] = &lane{name: name}
	}
	return r.lanes[name]
}

// enqueue accepts a job. If nothing is ahead of the job, it launches a read-only one, or asks for a start grant.
func (r *Runner) enqueue(j *job) {
	if err := r.checkExpiry(j); err != nil {
		r.refuse(j, err)
		return
	}
	r.jobs[j.id] = j
	readOnly := j.task.command.Spec.ReadOnly
	if !readOnly || j.entry.Lane != "" {
		l := r.laneNamed(j.entry.Lane)
		at := len(l.jobs)
		// A resumed job goes ahead of the queued ones, because it was ahead of them before the crash.
		for j.resumed && at > 0 && l.jobs[at-1].phase == queued {
			at--
		}
		j.lane = l
		l.jobs = slices.Insert(l.jobs, at, j)
		if at > 0 || l.orphans > 0 || r.mustWait(j) {
			r.accept(j, j.resumed)
			return
		}
	}
	if readOnly {
		r.accept(j, true)
		r.launch(j)
		return
	}
	r.prepareStart(j)
	r.accept(j, false)
}

// prepareStart makes the start that the gateway must grant before the job runs.
func (r *Runner) prepareStart(j *job) {
	j.phase = awaitingGrant
	if j.resumed {
		j.start = &agentv1.Start{Id: newStartID(), Replaces: j.entry.StartID, Resume: true}
	} else {
		j.start = r.starts.ask(j.id)
	}
}

func (r *Runner) requestStart(j *job) {
	request := &agentv1.StartRequest{JobId: j.id, Start: j.start}
	r.reply(Message{agentv1.EventType_START_REQUEST, request, j.entry.TraceID})
}

// advance moves a lane's first job towards its start, if that job is still queued.
func (r *Runner) advance(l *lane) {
	if l.orphans > 0 {
		return
	}
	if len(l.jobs) == 0 {
		delete(r.lanes, l.name)
		return
	}
	j := l.jobs[0]
	if j.phase != queued || r.stopping || r.mustWait(j) {
		return
	}
	switch err := r.checkExpiry(j); {
	case err != nil:
		r.drop(j, err)
	case j.task.command.Spec.ReadOnly:
		r.accept(j, true)
		r.launch(j)
	default:
		r.prepareStart(j)
		r.requestStart(j)
	}
}

func (r *Runner) leaveLane(j *job) {
	if l := j.lane; l != nil {
		j.lane = nil
		l.jobs = slices.DeleteFunc(l.jobs, func(other *job) bool { return other == j })
		r.advance(l)
	}
}

// Decide acts on the gateway's answer to a request to start.
func (r *Runner) Decide(d *agentv1.StartDecision) {
	r.mu.Lock()
	defer r.mu.Unlock()
	j := r.jobs[d.GetJobId()]
	if j == nil || j.phase != awaitingGrant || !bytes.Equal(d.GetStartId(), j.start.GetId()) {
		return
	}
	if !d.GetGranted() {
		r.drop(j, fault.FromProto(d.GetError()))
		return
	}
	if r.mustWait(j) {
		return // Reload asks for the grant again.
	}
	j.startFile = r.starts.use(j.id)
	if err := r.checkExpiry(j); err != nil {
		r.dropGranted(j, err)
		return
	}
	r.launch(j)
}

// drop gives up a job that this run has not started. A resumed job did start in an earlier run, so it ends as
// unknown. Any other job is refused.
func (r *Runner) drop(j *job, cause error) {
	if j.resumed {
		r.endUnknown(j, "it may not resume: "+cause.Error())
		return
	}
	r.refuse(j, cause)
	r.forget(j)
}

// dropGranted is drop for a job whose start has been granted, and cannot be used.
func (r *Runner) dropGranted(j *job, cause error) {
	r.starts.restore(j.id, j.start.GetId(), j.startFile)
	r.drop(j, cause)
}

func (r *Runner) forget(j *job) {
	delete(r.jobs, j.id)
	r.leaveLane(j)
	r.progress.Notify()
}
