package engine

import (
	"slices"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
)

// maxStops bounds the jobs that a disconnected agent has yet to be told to drop. A job that falls
// off the list still cannot start, because it gets no grant.
const maxStops = 256

// laneSet sums up the open jobs in each of a server's lanes.
type laneSet struct {
	*recordv1.Queue
	// stored says that the server has a Queue record.
	stored bool
	// tail is the Tail record that a transaction read last, and tailVersion is its version.
	tail        *recordv1.Tail
	tailVersion store.Version
	// adopted holds the jobs of the Tail record that the stored Queue record does not count.
	adopted []*recordv1.Arrival
	// added holds the new jobs that were queued. changed says that anything else has changed.
	added   []*entry
	changed bool
}

// laneStatus is the part of a job that concerns the Queue record.
type laneStatus struct {
	lane            string
	waiting, active bool
	// ready is not stored. A change of it rewrites the record, which wakes the agent's gateway.
	ready   bool
	inDoubt bool
	cmdID   string
	cancel  bool
}

func laneStatusOf(r *recordv1.Job) laneStatus {
	switch job := r.GetJob(); {
	case jobs.Active(job.GetState()):
		return laneStatus{lane: r.GetLane(), active: true, cmdID: r.GetCmdId(), cancel: job.GetCancelRequested()}
	case job.GetState() != lifecycle.Queued:
		return laneStatus{}
	case job.GetHoldReason() != "":
		return laneStatus{lane: heldLane, waiting: true, inDoubt: r.GetDoubt() != nil}
	case r.GetBlocked() && r.GetLane() == readLane:
		return laneStatus{lane: blockedLane, waiting: true, inDoubt: r.GetDoubt() != nil}
	}
	return laneStatus{lane: r.GetLane(), waiting: true, ready: lifecycle.Ready(r), inDoubt: r.GetDoubt() != nil}
}

func (ls *laneSet) find(name string) *recordv1.Lane {
	if i := slices.IndexFunc(ls.GetLanes(), func(l *recordv1.Lane) bool { return l.GetName() == name }); i >= 0 {
		return ls.GetLanes()[i]
	}
	return nil
}

func (ls *laneSet) findOrAdd(name string) *recordv1.Lane {
	lane := ls.find(name)
	if lane == nil {
		lane = &recordv1.Lane{Name: name}
		ls.Lanes = append(ls.Lanes, lane)
	}
	return lane
}

// move updates the lanes for a job whose status has changed.
func (ls *laneSet) move(id string, position uint64, from, to laneStatus) {
	if from != to {
		ls.changed = true
		ls.count(id, position, from, to)
	}
}

// count takes a job out of the counts of one status, and adds it to those of another.
func (ls *laneSet) count(id string, position uint64, from, to laneStatus) {
	if from.inDoubt {
		ls.InDoubt--
	}
	if to.inDoubt {
		ls.InDoubt++
	}
	if from.waiting {
		lane := ls.findOrAdd(from.lane)
		lane.Waiting = max(lane.GetWaiting(), 1) - 1 // damage must not make the lane look full
		if lane.GetHead() == position {
			lane.Head = 0 // txn.updateLaneHeads finds the next
		}
	}
	if to.waiting {
		lane := ls.findOrAdd(to.lane)
		lane.Waiting++
		if lane.GetWaiting() == 1 || position < lane.GetHead() {
			lane.Head = position
		}
	}
	if from.active {
		lane := ls.findOrAdd(from.lane)
		lane.Active = slices.DeleteFunc(lane.Active, func(a *recordv1.Attempt) bool { return a.GetJobId() == id })
	}
	if to.active {
		lane := ls.findOrAdd(to.lane)
		lane.Active = append(lane.Active, &recordv1.Attempt{JobId: id, CmdId: to.cmdID, Cancel: to.cancel})
	}
}

// addStop notes that the agent must be told to drop a job.
func (ls *laneSet) addStop(id string) {
	overflow := max(len(ls.Stop)+1-maxStops, 0)
	ls.Stop = append(ls.Stop[overflow:], id)
	ls.changed = true
}

// takeStops returns the jobs that the agent must be told to drop, and forgets them.
func (ls *laneSet) takeStops() []string {
	ids := ls.GetStop()
	if len(ids) > 0 {
		ls.Stop = nil
		ls.changed = true
	}
	return ids
}

func (ls *laneSet) attempts() []*recordv1.Attempt {
	var attempts []*recordv1.Attempt
	for _, lane := range ls.GetLanes() {
		attempts = append(attempts, lane.GetActive()...)
	}
	return attempts
}

func (ls *laneSet) isActive(id string) bool {
	return slices.ContainsFunc(ls.GetLanes(), func(l *recordv1.Lane) bool {
		return slices.ContainsFunc(l.GetActive(), func(a *recordv1.Attempt) bool { return a.GetJobId() == id })
	})
}

func (ls *laneSet) waiting() (n int) {
	for _, lane := range ls.GetLanes() {
		n += int(lane.GetWaiting())
	}
	return n
}

// checkRoom refuses one more job in a lane if the server is at a limit.
func (ls *laneSet) checkRoom(serverName, lane string, maxWaiting int) error {
	if n := ls.waiting(); n >= maxWaiting {
		return fault.New(fault.LimitExceeded,
			"%s has %d jobs waiting, which is the limit; let it catch up, or cancel some", serverName, n,
		).After(time.Second)
	}
	if n := len(ls.GetLanes()); n >= Lanes && ls.find(lane) == nil {
		return fault.New(fault.LimitExceeded,
			"%s has open jobs in %d lanes, which is the limit; use fewer lanes", serverName, n,
		).After(time.Second)
	}
	return nil
}

// freeSlots is how many more of a lane's jobs may be with the agent.
func freeSlots(lane *recordv1.Lane) int {
	switch lane.GetName() {
	case heldLane, blockedLane:
		return 0
	case readLane:
		return ParallelReads - len(lane.GetActive())
	}
	return 1 - len(lane.GetActive())
}

func (ls *laneSet) dropEmptyLanes() {
	ls.Lanes = slices.DeleteFunc(ls.Lanes, func(l *recordv1.Lane) bool {
		return l.GetWaiting() == 0 && len(l.GetActive()) == 0
	})
}

func (ls *laneSet) empty() bool { return len(ls.GetLanes()) == 0 && len(ls.GetStop()) == 0 }
