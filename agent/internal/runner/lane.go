package runner

import (
	"bytes"
	"crypto/rand"
	"slices"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const startIDBytes = 16

// lane runs its jobs one at a time, in order.
type lane struct {
	name string
	// jobs holds first the one whose turn it is.
	jobs []*job
	// strays counts the jobs of an earlier run whose processes are still alive.
	strays int
}

func (r *Runner) laneNamed(name string) *lane {
	if r.lanes[name] == nil {
		r.lanes[name] = &lane{name: name}
	}
	return r.lanes[name]
}

// enqueue accepts a job, and begins it if its turn has come.
func (r *Runner) enqueue(j *job) {
	if err := r.expired(j); err != nil {
		r.refuse(j, err)
		return
	}
	r.jobs[j.id] = j
	readOnly := j.task.command.Spec.ReadOnly
	if !readOnly || j.entry.Lane != "" {
		l := r.laneNamed(j.entry.Lane)
		at := len(l.jobs)
		for j.resumed && at > 0 && l.jobs[at-1].phase == waiting {
			at--
		}
		j.lane, l.jobs = l, slices.Insert(l.jobs, at, j)
		if at > 0 || l.strays > 0 {
			r.accept(j, j.resumed)
			return
		}
	}
	if readOnly {
		r.accept(j, true)
		r.launch(j)
		return
	}
	r.ask(j)
	r.accept(j, false)
}

// ask gives a job the start for which it needs the gateway's leave.
func (r *Runner) ask(j *job) {
	j.phase, j.start = asking, &agentv1.Start{Id: make([]byte, startIDBytes), Replaces: r.unused[j.id]}
	_, _ = rand.Read(j.start.Id) // never fails
	if j.resumed {
		j.start.Replaces, j.start.Resume = j.entry.StartID, true
	}
}

func (r *Runner) requestStart(j *job) {
	r.reply(Message{agentv1.EventType_START_REQUEST, &agentv1.StartRequest{JobId: j.id, Start: j.start}, j.entry.TraceID})
}

// advance gives the turn to a lane's first job, if that is waiting for it.
func (r *Runner) advance(l *lane) {
	if l.strays > 0 {
		return
	}
	if len(l.jobs) == 0 {
		delete(r.lanes, l.name)
		return
	}
	j := l.jobs[0]
	if j.phase != waiting || r.stopping {
		return
	}
	switch err := r.expired(j); {
	case err != nil:
		r.drop(j, err)
	case j.task.command.Spec.ReadOnly:
		r.accept(j, true)
		r.launch(j)
	default:
		r.ask(j)
		r.requestStart(j)
	}
}

func (r *Runner) leaveLane(j *job) {
	if l := j.lane; l != nil {
		j.lane, l.jobs = nil, slices.DeleteFunc(l.jobs, func(other *job) bool { return other == j })
		r.advance(l)
	}
}

// Decide acts on the gateway's answer to a request to start.
func (r *Runner) Decide(d *agentv1.StartDecision) {
	r.mu.Lock()
	defer r.mu.Unlock()
	j := r.jobs[d.GetJobId()]
	if j == nil || j.phase != asking || !bytes.Equal(d.GetStartId(), j.start.GetId()) {
		return
	}
	if !d.GetGranted() {
		r.drop(j, fault.FromProto(d.GetError()))
		return
	}
	delete(r.unused, j.id)
	if err := r.expired(j); err != nil {
		r.drop(j, err)
		return
	}
	r.launch(j)
}

// drop gives up a job that this run has not started.
func (r *Runner) drop(j *job, cause error) {
	if j.resumed {
		r.endUnknown(j, "it may not resume: "+cause.Error())
		return
	}
	if j.start != nil && r.unused[j.id] == nil {
		for id := range r.unused {
			if len(r.unused) < AgentJobs {
				break
			}
			delete(r.unused, id)
		}
		r.unused[j.id] = j.start.GetId()
	}
	r.refuse(j, cause)
	r.forget(j)
}

func (r *Runner) forget(j *job) {
	delete(r.jobs, j.id)
	r.leaveLane(j)
	r.progress.Notify()
}
