package engine

import (
	"context"
	"iter"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// A server's lanes are stored in two records, so that enqueues and dispatches do not conflict.
//
// The gateway that has the agent's connection rewrites the Queue record for each dispatch and result.
// Any other gateway adds its new jobs to the Tail record instead, and does not check the Queue record.
// Whoever reads the two records adopts the Tail's jobs: it counts them in their lanes. A Queue record
// says how far it has adopted, so no job is counted twice.
//
// A read of Redis can show a commit that a failover then undoes. So a commit that stores what it has
// learnt from the other record must still check something that proves it.

const (
	// tailJobs is the most jobs that a Tail record holds. An enqueue that finds it full rewrites the
	// Queue record, as it does for an agent that is not connected.
	tailJobs = 256
	// tailPruneJobs is how many jobs that the Queue record counts already are worth dropping from the Tail record.
	tailPruneJobs = 32
	// adoptedPerCommit is how many adopted jobs are worth a commit that changes nothing else.
	adoptedPerCommit = 32
)

// adopt counts the jobs of a Tail record that the lanes do not count yet.
func (ls *laneSet) adopt(tail *recordv1.Tail) {
	for _, a := range tail.GetArrivals() {
		if a.GetPosition() <= ls.GetAdoptedThrough() {
			continue
		}
		ls.count(a.GetJobId(), a.GetPosition(), laneStatus{}, laneStatus{lane: a.GetLane(), waiting: true})
		ls.AdoptedThrough = a.GetPosition()
		ls.LastPosition = max(ls.GetLastPosition(), a.GetPosition())
		ls.adopted = append(ls.adopted, a)
	}
}

// decodeLanes makes a server's lanes from its two records, of which either may be absent.
func decodeLanes(queue, tail store.Record) (*laneSet, error) {
	ls, arrivals := &laneSet{Queue: new(recordv1.Queue)}, new(recordv1.Tail)
	if err := store.Decode(queue, ls.Queue); err != nil {
		return nil, err
	}
	if err := store.Decode(tail, arrivals); err != nil {
		return nil, err
	}
	ls.adopt(arrivals)
	return ls, nil
}

// readLanes reads a server's lanes outside a transaction.
func readLanes(ctx context.Context, s store.Store, server fleet.Server) (*laneSet, error) {
	records, err := s.Get(ctx, server.Partition(), queueKey(server), tailKey(server))
	if err != nil {
		return nil, err
	}
	return decodeLanes(records[0], records[1])
}

// laneRecords is a server's two records. One that is absent has no version.
type laneRecords struct {
	server      fleet.Server
	queue, tail store.Record
}

// byServer pairs the records of a scan of queuePrefix.
func byServer(scan iter.Seq2[store.Record, error]) iter.Seq2[laneRecords, error] {
	return func(yield func(laneRecords, error) bool) {
		var pair laneRecords
		for r, err := range scan {
			if err != nil {
				yield(laneRecords{}, err)
				return
			}
			key, isTail := strings.CutSuffix(r.Key, tailSuffix)
			if server := fleet.ServerOfKey(key); server != pair.server {
				if pair.server.ID != "" && !yield(pair, nil) {
					return
				}
				pair = laneRecords{server: server}
			}
			if isTail {
				pair.tail = r
			} else {
				pair.queue = r
			}
		}
		if pair.server.ID != "" {
			yield(pair, nil)
		}
	}
}

// loadLanes reads the server's lanes, whose records the transaction has fetched.
func (t *txn) loadLanes(ctx context.Context) error {
	t.lanes.Queue = new(recordv1.Queue)
	stored, err := t.tx.Load(ctx, t.cache.queueKey, t.lanes.Queue)
	if err != nil {
		return err
	}
	t.lanes.stored = stored
	t.lanes.tail = new(recordv1.Tail)
	_, err = t.tx.Load(ctx, t.cache.tailKey, t.lanes.tail)
	t.lanes.tailVersion = t.tx.Version(t.cache.tailKey)
	t.lanes.adopt(t.lanes.tail)
	return err
}

// ensureAdopted reads the Tail record again if a job has joined it since the transaction began.
// A job must be counted in its lane before it can leave that lane.
func (t *txn) ensureAdopted(ctx context.Context, e *entry) error {
	if !e.GetViaTail() || !laneStatusOf(e.Job).waiting || e.GetPosition() <= t.lanes.GetAdoptedThrough() {
		return nil
	}
	stored, err := t.store.Get(ctx, t.server.Partition(), t.cache.tailKey)
	if err != nil {
		return err
	}
	t.lanes.tail, t.lanes.tailVersion = new(recordv1.Tail), stored[0].Version
	err = store.Decode(stored[0], t.lanes.tail)
	t.lanes.adopt(t.lanes.tail)
	return err
}

// saveLanes writes at most one of the server's two records, unless it deletes both. The commit then
// depends on the other record only if it must. saveLanes reports whether it wrote anything.
func (t *txn) saveLanes(ctx context.Context) (bool, error) {
	ls := &t.lanes
	ls.dropEmptyLanes()
	saved, checkQueue, checkTail := true, true, false
	switch {
	case ls.empty() && ls.GetAdoptedThrough() != 0 && t.mayDeleteTail():
		t.tx.Delete(t.cache.tailKey)
		t.tx.Delete(t.cache.queueKey)
		checkTail = true
	case t.belongsInTail():
		pruned := t.saveTail()
		checkQueue, checkTail = pruned || t.lanesCached, true
	case ls.changed || len(ls.added) > 0 || t.link != nil && len(ls.adopted) >= adoptedPerCommit:
		if ls.empty() && ls.GetAdoptedThrough() == 0 {
			t.tx.Delete(t.cache.queueKey)
		} else {
			t.tx.Save(t.cache.queueKey, ls.Queue)
		}
		// A new job must come after each job that another gateway had accepted before this commit began.
		mayOvertake := len(ls.added) > 0 && t.lanesCached
		// The check of an absent Queue record also passes if the adopted jobs have come and gone meanwhile.
		mayHaveEnded := !ls.stored && len(ls.adopted) > 0 && t.link == nil
		proven, err := t.requireAdopted(ctx)
		if err != nil {
			return false, err
		}
		checkTail = mayOvertake || mayHaveEnded || !proven
	default:
		saved = false
		checkQueue = t.link != nil || t.lanesCached
	}
	if !checkQueue {
		t.tx.Uncheck(t.cache.queueKey)
	}
	if !checkTail {
		t.tx.Uncheck(t.cache.tailKey)
	}
	return saved, nil
}

// requireAdopted makes the commit fail if the store has lost the adopted jobs, and reports whether it could.
// It checks the newest one's key in the lane index, which no enqueue changes.
func (t *txn) requireAdopted(ctx context.Context) (bool, error) {
	if len(t.lanes.adopted) == 0 {
		return true, nil
	}
	newest := t.lanes.adopted[len(t.lanes.adopted)-1]
	// That key and the Tail record come from one commit, unless a restore or a repair has rewritten them.
	proof := store.Check{
		Key: laneKey(t.server, newest.GetLane(), newest.GetPosition(), newest.GetJobId()), Version: t.lanes.tailVersion,
	}
	if !t.firstTry {
		stored, err := t.store.Get(ctx, t.server.Partition(), proof.Key)
		if err != nil {
			return false, err
		}
		proof.Version = stored[0].Version
	}
	t.tx.Require(proof)
	return proof.Version != 0, nil
}

// mayDeleteTail reports whether the transaction may delete the records of empty lanes. That conflicts with
// an enqueue, so a second try leaves it to a later commit. While the agent is connected only its gateway
// may, because that gateway does not check the Tail record.
func (t *txn) mayDeleteTail() bool {
	return t.firstTry && (t.link != nil || !t.agent.GetAgent().GetConnected())
}

// belongsInTail reports whether the transaction only adds jobs, for an agent that another gateway serves.
func (t *txn) belongsInTail() bool {
	ls := &t.lanes
	return len(ls.added) > 0 && !ls.changed && len(ls.adopted)+len(ls.added) <= tailJobs &&
		t.link == nil && t.store.Shared() && t.agent.GetAgent().GetConnected()
}

// saveTail adds the new jobs to the Tail record, and reports whether it dropped those that the Queue record
// counts. That can conflict with a dispatch, so a second try does it only if the record would be too large.
func (t *txn) saveTail() (pruned bool) {
	kept, counted := t.lanes.tail.GetArrivals(), len(t.lanes.tail.GetArrivals())-len(t.lanes.adopted)
	pruned = t.firstTry && counted >= tailPruneJobs || len(kept)+len(t.lanes.added) > tailJobs
	if pruned {
		kept = t.lanes.adopted
	}
	tail := &recordv1.Tail{Arrivals: slices.Clone(kept)}
	for _, e := range t.lanes.added {
		e.ViaTail = true
		tail.Arrivals = append(tail.Arrivals, &recordv1.Arrival{
			JobId: e.id, Lane: laneStatusOf(e.Job).lane, Position: e.GetPosition(),
		})
	}
	t.tx.Save(t.cache.tailKey, tail)
	return pruned
}
