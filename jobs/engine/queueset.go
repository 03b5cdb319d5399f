package engine

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
)

const (
	// idleInterval is how long an idle queue keeps its cache. It is also how long a job can lie
	// unnoticed when a hint from another gateway is lost.
	idleInterval = 3 * time.Second
	// queuesPerRead bounds how many servers' lanes are read at once.
	queuesPerRead = 256
)

// queueSet holds a serverQueue for each server that this gateway is dealing with.
type queueSet struct {
	env *txnEnv

	mu          sync.Mutex // guards the fields below
	byServer    map[fleet.Server]*serverQueue
	byPartition [store.Partitions][]*serverQueue
}

// with finds or makes a server's queue, and calls change with the queue's mutex held.
func (qs *queueSet) with(server fleet.Server, change func(*serverQueue)) *serverQueue {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	q := qs.byServer[server]
	if q == nil {
		q = &serverQueue{env: qs.env, server: server, partition: server.Partition()}
		qs.byServer[server] = q
		qs.byPartition[q.partition] = append(qs.byPartition[q.partition], q)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.used = true
	change(q)
	return q
}

// update runs fn on a server's jobs, and commits what it did.
func (qs *queueSet) update(ctx context.Context, server fleet.Server, fn txnFunc) error {
	o := &op{fn: fn, share: store.ShareOf(ctx)}
	q := qs.with(server, func(q *serverQueue) { q.push(o) })
	return q.await(ctx, o)
}

// listen is like with, and also subscribes the queue to the hints of other gateways. The change
// must add a link or a watcher, which keeps the queue in the set.
func (qs *queueSet) listen(server fleet.Server, change func(*serverQueue)) *serverQueue {
	subscribe := false
	q := qs.with(server, func(q *serverQueue) {
		change(q)
		subscribe = q.unsubscribe == nil && qs.env.store.Shared()
		if subscribe {
			q.unsubscribe = func() {} // so that no other caller subscribes meanwhile
		}
	})
	if subscribe { // without the lock, because onHint takes it
		unsubscribe := qs.env.store.Subscribe(q.partition, serverTopic(server), q.onHint)
		q.mu.Lock()
		defer q.mu.Unlock()
		q.unsubscribe = unsubscribe
	}
	return q
}

// maintain frees a partition's idle queues. On a shared store it also reads the lanes of
// the connected agents, to find the jobs whose hints were lost.
func (qs *queueSet) maintain(ctx context.Context, l *cluster.Lease) error {
	kept, removed := qs.removeIdle(l.Partition)
	for _, q := range removed {
		if q.unsubscribe != nil {
			q.unsubscribe()
		}
	}
	if !qs.env.store.Shared() {
		return nil
	}
	linked := slices.DeleteFunc(kept, func(q *serverQueue) bool { return !q.hasLink() })
	for queues := range slices.Chunk(linked, queuesPerRead) {
		keys := make([]string, 0, 2*len(queues))
		for _, q := range queues {
			keys = append(keys, queueKey(q.server), tailKey(q.server))
		}
		records, err := qs.env.store.Get(ctx, l.Partition, keys...)
		if err != nil {
			return err
		}
		for i, q := range queues {
			q.noteVersions(records[2*i].Version, records[2*i+1].Version)
		}
	}
	return nil
}

func (qs *queueSet) removeIdle(p store.Partition) (kept, removed []*serverQueue) {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	for _, q := range qs.byPartition[p] {
		if q.releaseIfIdle() {
			delete(qs.byServer, q.server)
			removed = append(removed, q)
		} else {
			kept = append(kept, q)
		}
	}
	qs.byPartition[p] = slices.Clone(kept)
	return kept, removed
}

// eachOpen calls fn for each of a server's open jobs, with a few jobs in each commit. It may
// call fn for a job more than once.
func (qs *queueSet) eachOpen(ctx context.Context, server fleet.Server, fn func(*txn, *entry)) error {
	r := store.Range{Prefix: lanesPrefix(server), Limit: jobsPerCommit}
	for {
		waiting, err := qs.env.store.Scan(ctx, server.Partition(), r)
		if err != nil {
			return err
		}
		ids := jobIDsOf(waiting)
		// The active jobs come last, so that a job that is dispatched meanwhile is not missed.
		last := len(waiting) < r.Limit
		if last {
			lanes, err := readLanes(ctx, qs.env.store, server)
			if err != nil {
				return err
			}
			for _, attempt := range lanes.attempts() {
				ids = append(ids, attempt.GetJobId())
			}
		}
		if err := qs.each(ctx, server, ids, fn); err != nil || last {
			return err
		}
		r.After = waiting[len(waiting)-1].Key
	}
}

// each calls fn for some of a server's jobs, in as many commits as their size needs.
func (qs *queueSet) each(ctx context.Context, server fleet.Server, ids []string, fn func(*txn, *entry)) error {
	for len(ids) > 0 {
		var done int
		err := qs.update(ctx, server, func(ctx context.Context, t *txn) error {
			for done = 0; done < len(ids) && !t.full(); done++ {
				e, err := t.load(ctx, ids[done])
				if err != nil && !isDamaged(err) {
					return err
				}
				if e != nil {
					fn(t, e)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		ids = ids[done:]
	}
	return nil
}
