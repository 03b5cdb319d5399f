package engine

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
)

const (
	// opsPerCommit bounds how many callers share one commit.
	opsPerCommit = 32
	// commitTimeout bounds a commit. A commit does not end with its leader's context, because
	// other callers share it.
	commitTimeout = 30 * time.Second
	// stallWarning is how long a commit may go on conflicting before that is logged.
	stallWarning = 5 * time.Second
)

// serverQueue runs one server's transactions on this gateway. They run one at a time, so they
// never conflict with each other. The calls that arrive during one commit share the next.
//
// A queue has no goroutine. The caller of the first op is the leader: it commits a batch of ops,
// and then makes the caller of the next op the leader.
type serverQueue struct {
	env       *txnEnv
	server    fleet.Server
	partition store.Partition

	mu       sync.Mutex // guards the fields down to cache; lock queueSet.mu first if both are needed
	ops      []*op
	link     *Link
	watchers []*watcher
	// unsubscribe is nil until the queue subscribes to the hints of other gateways.
	unsubscribe func()
	// used says that the queue has been used since queueSet.maintain last looked at it.
	used bool
	// seenVersions has the versions of the Queue and Tail records that queueSet.maintain last read.
	seenVersions [2]store.Version
	// stale says that another gateway has changed the lanes since the last commit began.
	stale bool

	// cache belongs to the leader. While there is no leader, mu guards it.
	cache serverCache
}

// serverCache saves each commit from reading and decoding the same records again.
type serverCache struct {
	records                     store.Cache
	agentKey, queueKey, tailKey string
	// agent is decoded from agentBytes.
	agent      *recordv1.Agent
	agentBytes []byte
}

// dropLanes makes the next commit read the Queue and Tail records.
func (c *serverCache) dropLanes() {
	delete(c.records, c.queueKey)
	delete(c.records, c.tailKey)
}

// op is one caller's part of a commit.
type op struct {
	fn    txnFunc
	share store.Share
	state opState // guarded by serverQueue.mu
	err   error
	// ready is closed when the op is done, or when its caller becomes the leader. It is nil for an
	// op that leads from the start.
	ready chan struct{}
}

type opState uint8

const (
	opWaiting opState = iota // in no batch yet, so its caller may withdraw it
	opLeading                // its caller commits the next batch
	opJoined                 // in the batch that another caller is committing
)

// push adds an op. It is called with mu held.
func (q *serverQueue) push(o *op) {
	if len(q.ops) == 0 {
		o.state = opLeading
	} else {
		o.ready = make(chan struct{})
	}
	q.ops = append(q.ops, o)
}

// await returns the outcome of an op that was pushed.
//
// If ctx ends while the op waits, the op is withdrawn and never runs. Once the op is in a batch,
// await waits for that commit whatever ctx does, so the caller learns whether the op took effect.
func (q *serverQueue) await(ctx context.Context, o *op) error {
	if o.ready != nil {
		select {
		case <-o.ready:
		case <-ctx.Done():
			if q.withdraw(o) {
				return ctx.Err()
			}
			<-o.ready
		}
	}
	if o.state == opLeading {
		q.lead(ctx)
	}
	return o.err
}

// withdraw removes an op that is still waiting, and reports whether it did.
func (q *serverQueue) withdraw(o *op) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if o.state != opWaiting {
		return false
	}
	q.ops = slices.DeleteFunc(q.ops, func(other *op) bool { return other == o })
	return true
}

var errAbandoned error = fault.Retry(fault.Unavailable, "%w, because a call that shared it failed", store.ErrUnknown)

// lead commits the first ops as one batch.
func (q *serverQueue) lead(ctx context.Context) {
	batch, link := q.takeBatch()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), commitTimeout)
	defer cancel()
	// The API recovers from a panic, so a panic here must not block the server's other callers.
	err := errAbandoned
	defer func() { q.finishBatch(batch, err) }()
	err = q.commitByShare(ctx, link, batch)
}

func (q *serverQueue) takeBatch() ([]*op, *Link) {
	q.mu.Lock()
	defer q.mu.Unlock()
	batch := slices.Clone(q.ops[:min(len(q.ops), opsPerCommit)])
	for _, o := range batch[1:] {
		o.state = opJoined
	}
	if q.stale {
		q.stale = false
		q.cache.dropLanes()
	}
	return batch, q.link
}

// finishBatch tells the callers who shared a commit how it ended, and picks the next leader.
func (q *serverQueue) finishBatch(batch []*op, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, o := range batch {
		if err != nil {
			o.err = err
		}
		if o.state == opJoined {
			close(o.ready)
		}
	}
	q.ops = slices.Delete(q.ops, 0, len(batch))
	if len(q.ops) > 0 {
		q.ops[0].state = opLeading
		close(q.ops[0].ready)
	}
}

// commit runs a batch as one transaction. It leaves each op's refusal in that op, and returns
// an error that concerns them all.
func (q *serverQueue) commit(ctx context.Context, link *Link, batch []*op) error {
	cache := &q.cache
	if cache.records == nil {
		*cache = serverCache{
			records: store.Cache{}, agentKey: q.server.Key(), queueKey: queueKey(q.server), tailKey: tailKey(q.server),
		}
	}
	var t *txn
	began, warned := time.Now(), false
	err := cache.records.Update(ctx, q.env.store, q.partition, func(tx *store.Txn) error {
		t = &txn{txnEnv: q.env, tx: tx, server: q.server, cache: cache, now: time.Now(), firstTry: t == nil}
		if !warned && t.now.Sub(began) > stallWarning {
			warned = true
			q.env.observer.stalled(q.server, t.now.Sub(began))
		}
		if err := t.begin(ctx, link); err != nil {
			return err
		}
		for _, o := range batch {
			o.err = o.fn(ctx, t)
			if failed, ok := errors.AsType[readError](o.err); ok {
				return failed
			}
		}
		return t.finish(ctx)
	})
	if err != nil {
		if link != nil {
			link.conn.Wake() // the commit may have been applied, with a request still to send
		}
		return err
	}
	// Only the jobs that are with the agent are likely to be needed by the next commit.
	for key := range cache.records {
		if id, ok := strings.CutPrefix(key, jobPrefix); ok && !t.lanes.isActive(id) {
			delete(cache.records, key)
		}
	}
	if t.link == nil && q.env.store.Shared() { // another gateway may change the lanes at any time
		cache.dropLanes()
	}
	q.announce(t)
	return nil
}

// announce tells the observer, the watchers and the followers what a commit did.
func (q *serverQueue) announce(t *txn) {
	for _, e := range t.jobs {
		if !e.changed {
			continue
		}
		q.env.observer.committed(e, t.now)
		q.notifyWatchers(e.id, e.Job)
		if jobs.Open(e.state()) {
			continue
		}
		for _, follower := range e.GetFollowers() {
			select {
			case q.env.followers <- follower:
			default:
			}
		}
	}
}

func (q *serverQueue) notifyWatchers(jobID string, record *recordv1.Job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, w := range q.watchers {
		if w.jobID == jobID {
			w.notify(record)
		}
	}
}

func serverTopic(server fleet.Server) string { return "jobs/" + server.ID }

// The payload of a server's hint lists the IDs of the jobs that changed. endMark follows each job
// that is no longer open. queueMark comes last if the Queue or Tail record changed.
const (
	endMark   = "."
	queueMark = "q"
)

// onHint wakes the connection and the watchers after another gateway's commit.
func (q *serverQueue) onHint(hint store.Wake) {
	if hint.Local {
		return
	}
	payload := string(hint.Payload)
	q.mu.Lock()
	defer q.mu.Unlock()
	if hint.Missed || strings.HasSuffix(payload, queueMark) {
		q.stale = true
		if q.link != nil {
			q.link.conn.Wake()
		}
	}
	for _, w := range q.watchers {
		_, rest, changed := strings.Cut(payload, w.jobID)
		ended := strings.HasPrefix(rest, endMark)
		if hint.Missed || ended || changed && !w.endOnly {
			w.notify(nil)
		}
	}
}

// releaseIfIdle drops the cache of a queue that has not been used since the last call. It
// reports whether nothing else needs the queue either.
func (q *serverQueue) releaseIfIdle() (unneeded bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.used || len(q.ops) > 0 {
		q.used = false
		return false
	}
	q.cache = serverCache{}
	q.ops = nil
	return q.link == nil && len(q.watchers) == 0
}

func (q *serverQueue) hasLink() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.link != nil
}

// noteVersions wakes the connection if the Queue or Tail record has changed since the last call.
func (q *serverQueue) noteVersions(queue, tail store.Version) {
	q.mu.Lock()
	defer q.mu.Unlock()
	versions := [2]store.Version{queue, tail}
	if q.link == nil || versions == q.seenVersions {
		return
	}
	q.seenVersions = versions
	if queue != 0 || tail != 0 {
		q.stale = true
		q.link.conn.Wake()
	}
}
