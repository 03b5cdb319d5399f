package engine

import (
	"slices"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
)

// mostStops bounds the jobs that an absent agent is yet to be told to drop. One
// that is forgotten can still never start, since it gets no grant.
const mostStops = 256

// queue is a server's Queue record inside a txn.
type queue struct {
	*recordv1.Queue
	changed, deleted bool
}

// place is all that the queue knows, or must hear, about a job.
type place struct {
	lane            string
	waiting, active bool
	ready, inDoubt  bool
	cmdID           string
	cancel          bool
}

func placeOf(r *recordv1.Job) place {
	switch job := r.GetJob(); {
	case lifecycle.Active(job.GetState()):
		return place{lane: r.GetLane(), active: true, cmdID: r.GetCmdId(), cancel: job.GetCancelRequested()}
	case job.GetState() != lifecycle.Queued:
		return place{}
	case job.GetHoldReason() != "":
		return place{lane: heldLane, waiting: true, inDoubt: r.GetDoubt() != nil}
	}
	return place{lane: r.GetLane(), waiting: true, ready: lifecycle.Ready(r), inDoubt: r.GetDoubt() != nil}
}

func (q *queue) find(name string) *recordv1.Lane {
	if i := slices.IndexFunc(q.GetLanes(), func(l *recordv1.Lane) bool { return l.GetName() == name }); i >= 0 {
		return q.GetLanes()[i]
	}
	return nil
}

func (q *queue) lane(name string) *recordv1.Lane {
	lane := q.find(name)
	if lane == nil {
		lane = &recordv1.Lane{Name: name}
		q.Lanes = append(q.Lanes, lane)
	}
	return lane
}

func (q *queue) move(id string, position uint64, from, to place) {
	if from == to {
		return
	}
	q.changed = true
	if from.inDoubt {
		q.InDoubt--
	}
	if to.inDoubt {
		q.InDoubt++
	}
	if from.waiting {
		lane := q.lane(from.lane)
		if lane.Waiting--; lane.GetHead() == position {
			lane.Head = 0
		}
	}
	if to.waiting {
		lane := q.lane(to.lane)
		if lane.Waiting++; lane.GetWaiting() == 1 || position < lane.GetHead() {
			lane.Head = position
		}
	}
	if from.active {
		lane := q.lane(from.lane)
		lane.Active = slices.DeleteFunc(lane.Active, func(a *recordv1.Attempt) bool { return a.GetJobId() == id })
	}
	if to.active {
		lane := q.lane(to.lane)
		lane.Active = append(lane.Active, &recordv1.Attempt{JobId: id, CmdId: to.cmdID, Cancel: to.cancel})
	}
}

func (q *queue) stop(id string) {
	q.Stop, q.changed = append(q.Stop[max(len(q.Stop)+1-mostStops, 0):], id), true
}

func (q *queue) attempts() []*recordv1.Attempt {
	var attempts []*recordv1.Attempt
	for _, lane := range q.GetLanes() {
		attempts = append(attempts, lane.GetActive()...)
	}
	return attempts
}

func (q *queue) isActive(id string) bool {
	return slices.ContainsFunc(q.GetLanes(), func(l *recordv1.Lane) bool {
		return slices.ContainsFunc(l.GetActive(), func(a *recordv1.Attempt) bool { return a.GetJobId() == id })
	})
}

func (q *queue) waiting() (n int) {
	for _, lane := range q.GetLanes() {
		n += int(lane.GetWaiting())
	}
	return n
}

// room is how many more of a lane's jobs may be with the agent.
func room(lane *recordv1.Lane) int {
	switch lane.GetName() {
	case heldLane:
		return 0
	case readLane:
		return ParallelReads - len(lane.GetActive())
	}
	return 1 - len(lane.GetActive())
}

func (q *queue) save(tx *store.Txn, key string) {
	q.Lanes = slices.DeleteFunc(q.Lanes, func(l *recordv1.Lane) bool { return l.GetWaiting() == 0 && len(l.GetActive()) == 0 })
	if q.deleted = len(q.Lanes) == 0 && len(q.Stop) == 0; q.deleted {
		tx.Delete(key)
	} else {
		tx.Save(key, q.Queue)
	}
}
