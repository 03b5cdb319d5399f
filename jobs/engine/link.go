package engine

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// Connection sends messages to an agent. None of its methods may block.
type Connection interface {
	// Send queues a message. The connection then owns the message. Any other message may overtake
	// a request, but a cancel must also follow its own job's request.
	Send(kind agentv1.EventType, m frames.Message, traceID string)
	// Busy reports whether so much is queued that new requests should wait. The connection then
	// wakes itself when it has room again.
	Busy() bool
	// Wake asks for a call of the Link's Handle, even if there are no reports.
	Wake()
}

// Link joins an agent's connection to its server's jobs.
type Link struct {
	queues *queueSet
	queue  *serverQueue
	claim  *fleet.Claim
	conn   Connection
	// pause holds the duration that Pause returns.
	pause atomic.Int64
	// tails belongs to the caller of Handle.
	tails tailPacer

	// Only the leader of the server's queue uses the fields below.

	certificate linkCertificate
	// sent holds the active attempts that this connection has been sent.
	sent []*recordv1.Attempt
	// inquiring says that this connection has been sent a journal inquiry.
	inquiring bool
	// inquiredThrough is the lane key at which the last inquiry stopped.
	inquiredThrough string
}

// Attach makes conn the connection on which a server's jobs are sent, unless one with a newer
// claim is attached. The caller must then call Handle, which sends the agent its open jobs.
func (s *Service) Attach(claim *fleet.Claim, certificate []byte, conn Connection) *Link {
	link := &Link{queues: s.queues, claim: claim, certificate: newLinkCertificate(certificate), conn: conn}
	link.queue = s.queues.listen(claim.Server, func(q *serverQueue) {
		if q.link == nil || q.link.claim.Fence <= claim.Fence {
			q.link = link
		}
	})
	return link
}

// Detach says that the connection has ended. The server's jobs stay as they are, because commands
// outlive a connection.
func (l *Link) Detach() {
	l.queue.mu.Lock()
	defer l.queue.mu.Unlock()
	if l.queue.link == l {
		l.queue.link = nil
	}
}

// Report is a verified message from the agent, and the frame that carried it.
type Report struct {
	Message frames.Message
	Frame   *agentv1.Frame
}

// Handle stores the agent's reports in one commit, and then answers and acknowledges them.
// After a retryable error it may be called with the same reports.
func (l *Link) Handle(ctx context.Context, reports []Report) error {
	ctx = store.WithShare(ctx, store.ProgressShare)
	err := l.handle(ctx, reports)
	if errors.Is(err, store.ErrFull) {
		l.SendCancels(ctx)
	}
	return err
}

// SendCancels sends the agent its cancels while a full store refuses its reports and its next jobs.
// It reports no failure, because the caller repeats whatever the store refused, and then calls it again.
func (l *Link) SendCancels(ctx context.Context) {
	_ = l.queues.update(store.WithReserve(ctx), l.claim.Server, func(_ context.Context, t *txn) error {
		t.storeFull = true
		return nil
	})
}

func (l *Link) handle(ctx context.Context, reports []Report) error {
	l.pause.Store(0)
	if err := l.storeHeldHost(ctx, reports); err != nil {
		return err
	}
	var used usage
	err := l.queues.update(ctx, l.claim.Server, func(ctx context.Context, t *txn) error {
		if t.link != l {
			return l.claim.Lost(t.agent)
		}
		used = usage{}
		acks := &agentv1.EventAck{Through: map[string]uint64{}}
		for _, r := range reports {
			if err := l.applyReport(ctx, t, r, acks.Through, &used); err != nil {
				return err
			}
		}
		for _, e := range t.jobs {
			if err := t.trimOutput(ctx, e); err != nil {
				return err
			}
		}
		if len(acks.Through) > 0 {
			t.tx.Confirm() // the agent forgets what is acknowledged, so even a repeat must be durable
			t.outgoing = append(t.outgoing, outgoing{kind: agentv1.EventType_EVENT_ACK, message: acks})
		}
		return nil
	})
	if err != nil || len(reports) == 0 {
		return err
	}
	pause := l.tails.pause(used.tailBytes)
	if used.cost() > 0 {
		pause = max(pause, l.claim.ChargeJobReports(used.cost()))
	}
	l.pause.Store(int64(pause))
	return nil
}

// Pause returns how long to wait before the next call of Handle. It is zero unless the agent sends its jobs' tails
// too fast, or the last call had reports that no job needed and the agent is over its budget of events.
func (l *Link) Pause() time.Duration { return time.Duration(l.pause.Load()) }

// storeHeldHost stores a report on the host that the agent's budget has held back, if one of the
// reports ends a job. So a job's result is never visible before what the job changed.
func (l *Link) storeHeldHost(ctx context.Context, reports []Report) error {
	endedJob := func(r Report) string {
		switch m := r.Message.(type) {
		case *agentv1.CommandResult:
			return m.GetJobId()
		case *agentv1.CommandError:
			return m.GetJobId()
		}
		return ""
	}
	if !slices.ContainsFunc(reports, func(r Report) bool { return endedJob(r) != "" }) || !l.claim.HoldsHost() {
		return nil
	}
	lanes, err := readLanes(ctx, l.queues.env.store, l.claim.Server)
	if err != nil || !slices.ContainsFunc(reports, func(r Report) bool { return lanes.isActive(endedJob(r)) }) {
		return err
	}
	return l.claim.StoreHeldHost(ctx)
}

// usage sums up what one commit's reports did. A job's own limits bound the reports that advance it.
// Nothing bounds the others, so they are charged to the agent's budget of events.
type usage struct {
	// advanced says that a report changed a job's state, or added to its output or its events.
	advanced bool
	// restarts counts the starts that were granted to jobs that were running already.
	restarts int
	// tailBytes is the output that took the place of older output. Only a rate bounds it.
	tailBytes int
}

func (u usage) cost() int {
	if u.advanced {
		return u.restarts
	}
	return max(u.restarts, 1)
}

// applyEvent applies an event that the agent has reported, and notes in used what it did.
func (l *Link) applyEvent(t *txn, e *entry, event lifecycle.Event, used *usage) lifecycle.Effects {
	before := e.state()
	effects := t.apply(e, audit.ByAgent(l.claim.AgentID), event)
	switch {
	case e.state() != before:
		used.advanced = true
	case effects.Decision != nil && effects.Changed:
		used.restarts++
	case effects.Output != nil || len(effects.Log) > 0:
		used.advanced = true
	}
	if effects.Output != nil && lifecycle.OverOutputLimit(e.Job) {
		used.tailBytes += max(len(effects.Output.GetData()), wirelimit.TailEventBytes)
	}
	return effects
}

// creditAttempts gives the agent's budget its credit for each attempt that a commit has made.
func creditAttempts(claim *fleet.Claim, t *txn) {
	for _, e := range t.jobs {
		if slices.ContainsFunc(e.events, func(l lifecycle.Entry) bool { return l.Type == audit.JobDispatched }) {
			claim.CreditAttempt()
		}
	}
}

// applyReport applies one report to its job, and notes in acks the report's sequence number.
func (l *Link) applyReport(ctx context.Context, t *txn, r Report, acks map[string]uint64, used *usage) error {
	var event lifecycle.Event
	var start *agentv1.Start
	finish := lifecycle.Finish{Frame: r.Frame, CertificateID: l.certificate.id}
	switch m := r.Message.(type) {
	case *agentv1.CommandAck:
		event = lifecycle.Ack{CommandAck: m}
		if m.GetAccepted() {
			start = m.GetStart()
		}
	case *agentv1.StartRequest:
		start = m.GetStart()
		event = lifecycle.StartRequested{Start: start}
	case *agentv1.CommandProgress:
		event = lifecycle.Progress{CommandProgress: m}
	case *agentv1.CommandLog:
		event = lifecycle.Log{CommandLog: m}
	case *agentv1.CommandResult:
		finish.Seq, finish.Outcome = m.GetSeq(), m.GetOutcome()
		event = finish
	case *agentv1.CommandError:
		finish.Seq, finish.Outcome, finish.Error = m.GetSeq(), m.GetOutcome(), m.GetError()
		if finish.Error == nil {
			finish.Error = &agentv1.Error{Code: fault.ExecutionFailed, Message: "the agent gave no reason"}
		}
		event = finish
	case *agentv1.JournalAnswer:
		return l.applyJournalAnswer(ctx, t, m, used)
	}
	about, ok := r.Message.(interface{ GetJobId() string })
	if !ok {
		return nil
	}
	id := about.GetJobId()
	if numbered, ok := r.Message.(interface{ GetSeq() uint64 }); ok && isJobID(id) {
		acks[id] = max(acks[id], numbered.GetSeq())
	}
	e, err := l.loadReported(ctx, t, id)
	if isDamaged(err) {
		delete(acks, id) // The agent keeps its reports, so that they settle the job after a repair.
		return nil
	}
	if err != nil {
		return err
	}
	if e == nil {
		if start != nil {
			t.answerStart(id, nil, &lifecycle.Decision{StartID: start.GetId(), Refusal: fault.From(noSuchJob(id))})
		}
		return nil
	}
	if err := t.countGaps(ctx, e); err != nil {
		return err
	}
	if _, ends := event.(lifecycle.Finish); ends { // The result says how much is left out.
		if err := t.trimOutput(ctx, e); err != nil {
			return err
		}
	}
	effects := l.applyEvent(t, e, event, used)
	if e.answered && !e.GetTransient() {
		l.certificate.keep(t)
	}
	if effects.Decision != nil {
		t.answerStart(id, e.Job, effects.Decision)
	}
	if spans := finish.Outcome.GetSpans(); effects.Changed && len(spans) > 0 {
		t.tx.AfterCommit(func() { t.observer.relaySpans(e.Job, t.agent.GetAgent(), spans) })
	}
	return nil
}

// loadReported loads a job whose ID came from the agent. It returns nil for a job that was meant
// for the server's previous agent, because this agent may not report on such a job.
func (l *Link) loadReported(ctx context.Context, t *txn, id string) (*entry, error) {
	if !isJobID(id) {
		return nil, nil
	}
	e, err := t.loadAndReconcile(ctx, id)
	if e == nil || e.GetAgentId() != l.claim.AgentID {
		return nil, err
	}
	return e, nil
}

// answerStart has a grant or a refusal sent to the agent after the commit.
func (t *txn) answerStart(id string, job *recordv1.Job, d *lifecycle.Decision) {
	t.tx.Confirm() // a grant that is repeated must be as durable as the first
	t.outgoing = append(t.outgoing, outgoing{agentv1.EventType_START_DECISION, &agentv1.StartDecision{
		JobId: id, StartId: d.StartID, Granted: d.Refusal == nil, Error: d.Refusal.Proto(),
	}, job})
}

func (l *Link) applyJournalAnswer(ctx context.Context, t *txn, m *agentv1.JournalAnswer, used *usage) error {
	if !l.inquiring || len(m.GetStarted()) > jobsPerCommit {
		return nil
	}
	t.inquiryAnswered = true
	since := t.now // a journal that does not say how far back it reaches proves nothing about the past
	if m.GetCompleteSince() != nil {
		since = m.GetCompleteSince().AsTime()
	}
	for id, started := range m.GetStarted() {
		e, err := l.loadReported(ctx, t, id)
		if err != nil && !isDamaged(err) {
			return err
		}
		if e != nil {
			l.applyEvent(t, e, lifecycle.Journal{Started: started, CompleteSince: since}, used)
		}
	}
	return nil
}
