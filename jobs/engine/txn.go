package engine

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// txn is one commit on one server's jobs. Callers apply events to jobs; it keeps
// the queue and the indexes in step, and dispatches whatever has become ready.
type txn struct {
	*Service
	tx  *store.Txn
	srv *server
	now time.Time
	// agent is nil if the server has none. It is shared, and must not be changed.
	agent *recordv1.Agent
	// link is nil unless this gateway has the agent's current connection.
	link  *Link
	queue queue
	jobs  []*entry
	// rewritten is the weight of the jobs that events have changed.
	rewritten int
	// replies go to the agent after the commit, before any new request.
	replies []outgoing
	// answered says that the agent has answered the open inquiry.
	answered bool
	// broken is a failure of the store, which spoils the whole commit.
	broken error
}

// entry is a job inside a txn.
type entry struct {
	*recordv1.Job
	id string
	// indexed is the key under which the store has it in a lane, if any.
	indexed          string
	changed, deleted bool
	// passed is its audit events in this txn, and ended says that they took it to
	// a new state that is not open.
	passed []lifecycle.Entry
	ended  bool
}

func (e *entry) state() apiv1.JobState { return e.GetJob().GetState() }

// weight is the size of what can be large in an open job.
func (e *entry) weight() int { return len(e.GetOrder().GetOrder()) + len(e.GetSealedSecrets()) }

// full reports whether work that can wait should be left to the next commit.
func (t *txn) full() bool { return t.rewritten > bytesPerCommit }

func (s *Service) commit(ctx context.Context, srv *server, link *Link, ops []*op) error {
	if srv.cache == nil {
		srv.cache, srv.agentKey, srv.queueKey = store.Cache{}, srv.id.Key(), queueKey(srv.id)
	}
	var t *txn
	err := srv.cache.Update(ctx, s.Store, srv.partition, func(tx *store.Txn) error {
		t = &txn{Service: s, tx: tx, srv: srv, now: time.Now()}
		if err := t.begin(ctx, link); err != nil {
			return err
		}
		for _, o := range ops {
			if o.err = o.fn(ctx, t); t.broken != nil {
				return t.broken
			}
		}
		return t.finish(ctx)
	})
	if err != nil {
		if link != nil {
			link.wake() // the commit may have been applied, with a request still to send
		}
		return err
	}
	for key := range srv.cache {
		if id, ok := strings.CutPrefix(key, jobPrefix); ok && !t.queue.isActive(id) {
			delete(srv.cache, key)
		}
	}
	if t.queue.deleted {
		srv.cache[srv.queueKey] = store.Record{Key: srv.queueKey}
	}
	t.announce()
	return nil
}

func (t *txn) begin(ctx context.Context, link *Link) error {
	srv := t.srv
	if err := t.tx.Fetch(ctx, srv.agentKey, srv.queueKey); err != nil {
		return err
	}
	data, found, err := t.tx.Get(ctx, srv.agentKey)
	if err != nil {
		return err
	}
	if found && !bytes.Equal(data, srv.agentBytes) {
		agent := new(recordv1.Agent)
		if err := store.Decode(store.Record{Key: srv.agentKey, Value: data}, agent); err != nil {
			return err
		}
		srv.agent, srv.agentBytes = agent, data
	}
	if found {
		t.agent = srv.agent
	}
	if link != nil && link.claim.Check(t.agent) == nil {
		t.link = link
	} else if link != nil {
		t.tx.AfterCommit(link.claim.Recheck)
	}
	t.queue.Queue = new(recordv1.Queue)
	_, err = t.tx.Load(ctx, srv.queueKey, t.queue.Queue)
	return err
}

// load returns a job of this server, or nil. A job whose agent has gone is told
// so first, so that nothing acts on it in ignorance.
func (t *txn) load(ctx context.Context, id string) *entry {
	if i := slices.IndexFunc(t.jobs, func(e *entry) bool { return e.id == id }); i >= 0 {
		if t.jobs[i].deleted {
			return nil
		}
		return t.jobs[i]
	}
	e := &entry{Job: new(recordv1.Job), id: id}
	found, err := t.tx.Load(ctx, jobKey(id), e.Job)
	if err != nil {
		t.broken = err
	}
	if err != nil || !found || serverOf(e.Job) != t.srv.id {
		return nil
	}
	e.indexed = t.laneKey(e)
	t.jobs = append(t.jobs, e)
	switch a := t.agent.GetAgent(); {
	case a == nil || a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED:
		t.apply(e, audit.ByGateway, lifecycle.AgentGone{})
	case a.GetAgentId() != e.GetAgentId():
		t.apply(e, audit.ByGateway, lifecycle.AgentGone{Replaced: true})
	}
	return e
}

// laneKey is the job's place among those that wait, or "".
func (t *txn) laneKey(e *entry) string {
	if p := placeOf(e.Job); p.waiting {
		return laneKey(t.srv.id, p.lane, e.GetPosition(), e.id)
	}
	return ""
}

// apply is the one way in which a job changes.
func (t *txn) apply(e *entry, actor string, event lifecycle.Event) lifecycle.Effects {
	before, was := placeOf(e.Job), e.state()
	effects := t.rules.Apply(e.Job, event, t.now)
	if !effects.Changed {
		return effects
	}
	if !e.changed {
		t.rewritten += e.weight()
	}
	e.changed, e.ended = true, e.ended || e.state() != was && !lifecycle.Open(e.state())
	t.queue.move(e.id, e.GetPosition(), before, placeOf(e.Job))
	if effects.Stop {
		t.queue.stop(e.id)
	}
	if effects.Output != nil {
		t.tx.Save(outputPrefix(e.id)+store.Number(effects.Output.GetSeq()), effects.Output)
	}
	e.passed = append(e.passed, effects.Log...)
	if e.GetTransient() {
		return effects
	}
	job := e.GetJob()
	for _, l := range effects.Log {
		audit.Append(t.tx, &apiv1.Event{
			Type: l.Type, Time: timestamppb.New(t.now), Actor: actor, JobState: l.State, Details: l.Details,
			TenantId: job.GetTenantId(), ServerId: job.GetServerId(), JobId: e.id, TraceId: job.GetTraceId(),
		})
	}
	return effects
}

// index brings the lanes' keys up to date. A job that is dispatched in the commit
// that creates it never gets one.
func (t *txn) index() {
	for _, e := range t.jobs {
		if key := t.laneKey(e); key != e.indexed {
			if e.indexed != "" {
				t.tx.Delete(e.indexed)
			}
			if e.indexed = key; key != "" {
				t.tx.Put(key, nil)
			}
		}
	}
}

func (t *txn) finish(ctx context.Context) error {
	if t.link != nil {
		t.dispatch(ctx)
	}
	t.index()
	t.findHeads(ctx)
	if t.broken != nil {
		return t.broken
	}
	var hint []byte
	for _, e := range t.jobs {
		if e.changed && !e.deleted {
			t.schedule(e)
			t.tx.Save(jobKey(e.id), e.Job)
			if e.ended && e.GetJob().GetOwner() != nil {
				writeOutboxEntry(t.tx, e.GetJob())
			}
			if hint = append(hint, e.id...); !lifecycle.Open(e.state()) {
				hint = append(hint, endMark...)
			}
		}
	}
	if t.queue.changed {
		t.queue.save(t.tx, t.srv.queueKey)
		hint = append(hint, queueMark...)
		fleet.NotifyExternal(t.tx, t.agent.GetAgent())
	}
	if len(hint) > 0 && t.Store.Shared() {
		t.tx.Hint(serverTopic(t.srv.id), hint)
	}
	return nil
}

// schedule keeps the job's entry for the sweeper. An entry that is early does no
// harm, so that of an open job moves only when it must.
func (t *txn) schedule(e *entry) {
	var due int64
	if at := t.rules.Due(e.Job, t.now); !at.IsZero() {
		due = at.UnixNano()
	}
	old := e.GetDue()
	if due == old || lifecycle.Open(e.state()) && old > t.now.UnixNano() && old <= due {
		return
	}
	if old != 0 {
		t.tx.Delete(dueKey(old, e.id))
	}
	if e.Due = due; due != 0 {
		t.tx.Put(dueKey(due, e.id), nil)
	}
}

// waiting lists up to limit of a lane's queued jobs, first to last.
func (t *txn) waiting(ctx context.Context, lane *recordv1.Lane, limit int) []store.Record {
	var known []store.Record
	for _, e := range t.jobs {
		if p := placeOf(e.Job); p.waiting && p.lane == lane.GetName() {
			known = append(known, store.Record{Key: t.laneKey(e)})
		}
	}
	if len(known) == int(lane.GetWaiting()) { // all are at hand, as for a new job on an idle server
		slices.SortFunc(known, func(a, b store.Record) int { return strings.Compare(a.Key, b.Key) })
		return known[:min(len(known), limit)]
	}
	t.index()
	records, err := t.tx.Scan(ctx, store.Range{Prefix: lanePrefix(t.srv.id, lane.GetName()), Limit: limit})
	if err != nil {
		t.broken = err
	}
	return records
}

// findHeads notes the first waiting job of each lane that has lost its own.
func (t *txn) findHeads(ctx context.Context) {
	for _, lane := range t.queue.GetLanes() {
		if lane.GetWaiting() > 0 && lane.GetHead() == 0 {
			for _, first := range t.waiting(ctx, lane, 1) {
				lane.Head, _ = splitIndexKey(first.Key)
			}
		}
	}
}

// announce tells everyone what the commit did.
func (t *txn) announce() {
	var changed []*entry
	for _, e := range t.jobs {
		if e.changed {
			changed = append(changed, e)
			t.observe(e)
		}
	}
	if len(changed) == 0 {
		return
	}
	t.mu.Lock()
	for _, w := range t.srv.watchers {
		if i := slices.IndexFunc(changed, func(e *entry) bool { return e.id == w.id }); i >= 0 {
			w.notify(changed[i].Job)
		}
	}
	t.mu.Unlock()
	for _, e := range changed {
		if !lifecycle.Open(e.state()) {
			for _, follower := range e.GetFollowers() {
				select {
				case t.followers <- follower:
				default:
				}
			}
		}
	}
}
