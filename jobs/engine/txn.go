package engine

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// jobsPerCommit bounds the work of a commit that could otherwise go through all of a server's
	// jobs. The rest is left to the next commit.
	jobsPerCommit = 64
	// bytesPerCommit bounds the jobs that a commit rewrites, and the requests that it sends.
	bytesPerCommit = 8 << 20
)

// txnEnv is what all transactions share. It never changes.
type txnEnv struct {
	store    store.Store
	rules    lifecycle.Rules
	orders   orderSigner
	observer *observer
	// followers takes the IDs of the jobs whose predecessor has just ended.
	followers chan string
}

// txnFunc is one caller's part of a transaction. It may run more than once.
//
// A readError aborts the whole transaction. Any other error refuses only this caller, and the
// transaction is committed for the others. So a txnFunc must refuse before it applies its event.
type txnFunc func(context.Context, *txn) error

// readError is a failed read of the store inside a transaction.
type readError struct{ error }

func (e readError) Unwrap() error { return e.error }

// txn is one commit on one server's jobs. Callers apply events to jobs. The txn keeps the lanes
// and the indexes in step with the jobs, and dispatches the jobs that have become ready.
type txn struct {
	*txnEnv
	tx     *store.Txn
	server fleet.Server
	cache  *serverCache
	now    time.Time
	// firstTry says that the commit has had no conflict. lanesCached says that the lanes come from the cache.
	firstTry, lanesCached bool
	// agent is nil if the server has none. It is shared, and must not be changed.
	agent *recordv1.Agent
	// link is nil unless this gateway has the agent's current connection.
	link  *Link
	lanes laneSet
	jobs  []*entry
	// rewritten is the total weight of the jobs that events have changed.
	rewritten int
	// outgoing is sent to the agent after the commit. Replies to its reports come first.
	outgoing []outgoing
	// inquiryAnswered says that the agent has answered the open journal inquiry.
	inquiryAnswered bool
	// certificateKept says that the commit depends on the stored certificate of the link, or writes it.
	certificateKept bool
	// storeFull says that no job is to be dispatched, because the store has no room for that.
	storeFull bool
}

// entry is a job inside a txn.
type entry struct {
	*recordv1.Job
	id string
	// indexed is the job's key in the lane index, or empty if the index does not have the job.
	indexed          string
	changed, deleted bool
	// ended says that this txn took the job to a new state that is not open.
	ended bool
	// disputed says that this txn contradicted the job's verdict, or reviewed it.
	disputed bool
	// answered says that this txn gave the job an answer from its agent.
	answered bool
	// events holds the job's audit events in this txn.
	events []lifecycle.Entry
}

func (e *entry) state() apiv1.JobState { return e.GetJob().GetState() }

// weight is about the size of the job's large parts that are in memory.
func (e *entry) weight() int {
	return len(e.GetOrder().GetOrder()) + len(e.GetSealedSecrets()) + len(e.GetAnswer().GetMessage())
}

// laneKey returns the key that the job should have in the lane index, or "" if it is not queued.
func (e *entry) laneKey() string {
	if status := laneStatusOf(e.Job); status.waiting {
		return laneKey(serverOf(e.Job), status.lane, e.GetPosition(), e.id)
	}
	return ""
}

// full reports whether work that can wait should be left to the next commit.
func (t *txn) full() bool { return t.rewritten > bytesPerCommit }

// begin reads the server's agent and lanes. Reading the agent's record makes the commit depend
// on it, which is what fences off a connection that has lost its claim.
func (t *txn) begin(ctx context.Context, link *Link) error {
	cache := t.cache
	_, t.lanesCached = cache.records[cache.queueKey] // a conflict has emptied the cache
	if err := t.tx.Fetch(ctx, cache.agentKey, cache.queueKey, cache.tailKey); err != nil {
		return err
	}
	data, found, err := t.tx.Get(ctx, cache.agentKey)
	if err != nil {
		return err
	}
	if found && !bytes.Equal(data, cache.agentBytes) {
		agent := new(recordv1.Agent)
		if err := store.Decode(store.Record{Key: cache.agentKey, Value: data}, agent); err != nil {
			return err
		}
		cache.agent = agent
		cache.agentBytes = data
	}
	if found {
		t.agent = cache.agent
	}
	if link != nil && link.claim.Check(t.agent) == nil {
		t.link = link
	} else if link != nil {
		t.tx.AfterCommit(link.claim.Recheck)
	}
	return t.loadLanes(ctx)
}

// load returns a job of this server, or nil if there is none. It applies no event.
func (t *txn) load(ctx context.Context, id string) (*entry, error) {
	if e := t.loaded(id); e != nil {
		if e.deleted {
			return nil, nil
		}
		return e, nil
	}
	e := &entry{Job: new(recordv1.Job), id: id}
	found, err := t.tx.Load(ctx, jobKey(id), e.Job)
	if isDamaged(err) {
		return nil, err // This refuses only the callers who need this job.
	}
	if err != nil {
		return nil, readError{err}
	}
	if !found || serverOf(e.Job) != t.server {
		return nil, nil
	}
	if err := t.ensureAdopted(ctx, e); err != nil {
		return nil, readError{err}
	}
	e.indexed = e.laneKey()
	t.jobs = append(t.jobs, e)
	return e, nil
}

// loaded returns a job that the transaction has already, or nil.
func (t *txn) loaded(id string) *entry {
	if i := slices.IndexFunc(t.jobs, func(e *entry) bool { return e.id == id }); i >= 0 {
		return t.jobs[i]
	}
	return nil
}

// prefetch reads several jobs in one round trip, for later calls of load.
func (t *txn) prefetch(ctx context.Context, ids []string) error {
	keys := make([]string, len(ids))
	for i, id := range ids {
		keys[i] = jobKey(id)
	}
	if err := t.tx.Fetch(ctx, keys...); err != nil && !isDamaged(err) { // load finds out which job is damaged
		return readError{err}
	}
	return nil
}

// reconcile applies AgentGone to a job whose agent has been revoked or replaced. Revoking an agent
// does not change its jobs, so this must come before any other event. It may be repeated.
// It also finds a contradiction in a job that v0.1.0 stored.
func (t *txn) reconcile(e *entry) {
	t.apply(e, audit.ByGateway, lifecycle.CompareOldAnswer{})
	if t.agent != nil && e.GetAwaitedEnrolment() != nil {
		t.apply(e, audit.ByGateway, lifecycle.Enrolled{
			AgentID: t.agent.GetAgent().GetAgentId(), LabelsHash: t.agent.GetEnrolmentLabelsHash(),
		})
	}
	switch a := t.agent.GetAgent(); {
	case e.GetAwaitedEnrolment() != nil:
	case a == nil || a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED:
		t.apply(e, audit.ByGateway, lifecycle.AgentGone{})
	case a.GetAgentId() != e.GetAgentId():
		t.apply(e, audit.ByGateway, lifecycle.AgentGone{Replaced: true})
	}
}

// loadAndReconcile is load and then reconcile, for a caller that is about to act on the job.
func (t *txn) loadAndReconcile(ctx context.Context, id string) (*entry, error) {
	e, err := t.load(ctx, id)
	if e != nil {
		t.reconcile(e)
	}
	return e, err
}

func (t *txn) scan(ctx context.Context, r store.Range) ([]store.Record, error) {
	records, err := t.tx.Scan(ctx, r)
	if err != nil {
		return nil, readError{err}
	}
	return records, nil
}

// apply applies an event to a job. A job's state changes in no other way.
func (t *txn) apply(e *entry, actor string, event lifecycle.Event) lifecycle.Effects {
	oldStatus, oldState, neededReview := laneStatusOf(e.Job), e.state(), jobs.NeedsReview(e.GetJob())
	effects := t.rules.Apply(e.Job, event, t.now)
	if !effects.Changed {
		return effects
	}
	if !e.changed {
		t.rewritten += e.weight()
	}
	e.changed = true
	if _, finished := event.(lifecycle.Finish); finished {
		e.answered = true
	}
	if e.state() != oldState && !jobs.Open(e.state()) {
		e.ended = true
	}
	if jobs.NeedsReview(e.GetJob()) != neededReview {
		e.disputed = true
	}
	t.lanes.move(e.id, e.GetPosition(), oldStatus, laneStatusOf(e.Job))
	if effects.Stop {
		t.lanes.addStop(e.id)
	}
	t.saveOutput(e, effects)
	e.events = append(e.events, effects.Log...)
	if e.GetTransient() {
		return effects
	}
	for _, l := range effects.Log {
		t.appendEvent(e, actor, oldState, l)
	}
	return effects
}

// finish dispatches the jobs that are ready, and writes everything that has changed.
func (t *txn) finish(ctx context.Context) error {
	if t.link != nil {
		if err := t.link.dispatch(ctx, t); err != nil {
			return err
		}
	}
	t.updateLaneIndex()
	if err := t.updateLaneHeads(ctx); err != nil {
		return err
	}
	lanesSaved, err := t.saveLanes(ctx)
	if err != nil {
		return err
	}
	var hint []byte
	for _, e := range t.jobs {
		if !e.changed {
			continue
		}
		t.schedule(e)
		t.updateStateIndex(e)
		t.save(e)
		if e.ended || e.disputed {
			writeOutboxEntry(t.tx, e.GetJob())
		}
		hint = append(hint, e.id...)
		if !jobs.Open(e.state()) {
			hint = append(hint, endMark...)
		}
	}
	if lanesSaved {
		hint = append(hint, queueMark...)
		fleet.NotifyExternal(t.tx, t.agent.GetAgent())
	}
	if len(hint) > 0 && t.store.Shared() {
		t.tx.Hint(serverTopic(t.server), hint)
	}
	return nil
}

// schedule updates the job's key in the sweeper's index. A key that is due too early does no
// harm, so the key of an open job moves only if it has passed or would be too late.
func (t *txn) schedule(e *entry) {
	var due int64
	if at := t.rules.Due(e.Job, t.now); !at.IsZero() {
		due = at.UnixNano()
	}
	old := e.GetDue()
	if due == old || jobs.Open(e.state()) && old > t.now.UnixNano() && old <= due {
		return
	}
	if old != 0 {
		t.tx.Delete(dueKey(old, e.id))
	}
	e.Due = due
	if due != 0 {
		t.tx.Put(dueKey(due, e.id), nil)
	}
}

// updateStateIndex lists a job under the facet of its state.
func (t *txn) updateStateIndex(e *entry) {
	old, facet := e.GetStateFacet(), wantedStateFacet(e.Job)
	if facet == old {
		return
	}
	if old != "" {
		t.tx.Delete(listKey(e.GetJob(), old))
	}
	if facet != "" {
		t.tx.Put(listKey(e.GetJob(), facet), nil)
	}
	e.StateFacet = facet
}

// updateLaneIndex writes the lane keys that have changed. A job that is dispatched in the commit
// that creates it never gets one.
func (t *txn) updateLaneIndex() {
	for _, e := range t.jobs {
		key := e.laneKey()
		if key == e.indexed {
			continue
		}
		if e.indexed != "" {
			t.tx.Delete(e.indexed)
		}
		if key != "" {
			t.tx.Put(key, nil)
		}
		e.indexed = key
	}
}

// updateLaneHeads finds the first waiting job of each lane whose head has left it.
func (t *txn) updateLaneHeads(ctx context.Context) error {
	for _, lane := range t.lanes.GetLanes() {
		if lane.GetWaiting() == 0 || lane.GetHead() != 0 {
			continue
		}
		first, err := t.firstWaiting(ctx, lane, 1)
		if err != nil {
			return err
		}
		if len(first) > 0 {
			lane.Head, _ = splitIndexKey(first[0].Key)
		}
	}
	return nil
}

// firstWaiting returns the index records of up to limit of a lane's queued jobs, in their order.
func (t *txn) firstWaiting(ctx context.Context, lane *recordv1.Lane, limit int) ([]store.Record, error) {
	var known []store.Record
	for _, e := range t.jobs {
		if status := laneStatusOf(e.Job); status.waiting && status.lane == lane.GetName() {
			known = append(known, store.Record{Key: e.laneKey()})
		}
	}
	for _, a := range t.lanes.adopted {
		if a.GetLane() == lane.GetName() && t.loaded(a.GetJobId()) == nil {
			known = append(known, store.Record{Key: laneKey(t.server, a.GetLane(), a.GetPosition(), a.GetJobId())})
		}
	}
	// The index may also have jobs that have not been adopted yet. They are left to the next commit.
	limit = min(limit, int(lane.GetWaiting()))
	// No scan is needed if all the jobs are known, as for a new job on an idle server.
	if len(known) == int(lane.GetWaiting()) {
		slices.SortFunc(known, func(a, b store.Record) int { return strings.Compare(a.Key, b.Key) })
		return known[:limit], nil
	}
	t.updateLaneIndex()
	return t.scan(ctx, store.Range{Prefix: lanePrefix(t.server, lane.GetName()), Limit: limit})
}
