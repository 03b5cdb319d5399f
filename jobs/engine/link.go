package engine

import (
	"context"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// Connection is the way to an agent. None of its methods may block.
type Connection interface {
	// Send queues a message, which it then owns.
	Send(kind agentv1.EventType, m frames.Message, traceID string)
	// Busy reports whether so much is queued that new requests should wait. The
	// connection then wakes itself when that has passed.
	Busy() bool
	// Wake asks for a call of the Link's Handle, if only with no reports.
	Wake()
}

// Link joins a connection to its server's jobs.
type Link struct {
	service     *Service
	claim       *fleet.Claim
	certificate []byte
	out         Connection

	// What this connection has been sent. It belongs to the server's leader.
	sent      []*recordv1.Attempt
	inquiring bool
	inquired  string // the lane key at which the last inquiry stopped
}

func (l *Link) wake() { l.out.Wake() }

// Attach makes a connection the way to its agent. The caller then calls Handle,
// which sends the agent its open jobs.
func (s *Service) Attach(claim *fleet.Claim, certificate []byte, out Connection) *Link {
	link := &Link{service: s, claim: claim, certificate: certificate, out: out}
	s.listen(claim.Server, func(srv *server) {
		if srv.link == nil || srv.link.claim.Fence <= claim.Fence {
			srv.link = link
		}
	})
	return link
}

// Detach says that the connection has ended. Its jobs stay as they are: commands
// outlive a connection.
func (l *Link) Detach() {
	s := l.service
	s.mu.Lock()
	defer s.mu.Unlock()
	if srv := s.servers[l.claim.Server]; srv != nil && srv.link == l {
		srv.link = nil
	}
}

// Report is a verified message from the agent, and the frame that carried it.
type Report struct {
	Message frames.Message
	Frame   *agentv1.Frame
}

// Handle stores what the agent has reported, in one commit, and then answers and
// acknowledges it. After a retryable error it may be called with the same reports.
func (l *Link) Handle(ctx context.Context, reports []Report) error {
	return l.service.update(ctx, l.claim.Server, func(ctx context.Context, t *txn) error {
		if t.link != l {
			return l.claim.Lost(t.agent)
		}
		acks := &agentv1.EventAck{Through: map[string]uint64{}}
		for _, r := range reports {
			t.report(ctx, r, acks.Through)
		}
		if len(acks.Through) > 0 {
			t.tx.Confirm() // the agent forgets what is acknowledged, repeats included
			t.replies = append(t.replies, outgoing{agentv1.EventType_EVENT_ACK, acks, nil})
		}
		return nil
	})
}

func (t *txn) report(ctx context.Context, r Report, acks map[string]uint64) {
	var event lifecycle.Event
	var start *agentv1.Start
	var outcome *agentv1.Outcome
	finish := lifecycle.Finish{Frame: r.Frame, Certificate: t.link.certificate}
	switch m := r.Message.(type) {
	case *agentv1.CommandAck:
		if event = (lifecycle.Ack{CommandAck: m}); m.GetAccepted() {
			start = m.GetStart()
		}
	case *agentv1.StartRequest:
		event, start = lifecycle.StartRequested{Start: m.GetStart()}, m.GetStart()
	case *agentv1.CommandProgress:
		event = lifecycle.Progress{CommandProgress: m}
	case *agentv1.CommandLog:
		event = lifecycle.Log{CommandLog: m}
	case *agentv1.CommandResult:
		finish.Seq, finish.Outcome = m.GetSeq(), m.GetOutcome()
		event, outcome = finish, m.GetOutcome()
	case *agentv1.CommandError:
		finish.Seq, finish.Outcome, finish.Error = m.GetSeq(), m.GetOutcome(), m.GetError()
		if finish.Error == nil {
			finish.Error = &agentv1.Error{Code: agentv1.ErrorCode_ERR_EXECUTION_FAILED, Message: "the agent gave no reason"}
		}
		event, outcome = finish, m.GetOutcome()
	case *agentv1.JournalAnswer:
		t.journalAnswer(ctx, m)
		return
	}
	about, ok := r.Message.(interface{ GetJobId() string })
	if !ok {
		return
	}
	id := about.GetJobId()
	if numbered, ok := r.Message.(interface{ GetSeq() uint64 }); ok {
		acks[id] = max(acks[id], numbered.GetSeq())
	}
	e := t.loadOwn(ctx, id)
	if e == nil {
		if start != nil {
			t.decide(id, nil, &lifecycle.Decision{StartID: start.GetId(), Refusal: fault.From(noSuchJob(id))})
		}
		return
	}
	effects := t.apply(e, audit.ByAgent(t.link.claim.AgentID), event)
	if effects.Decision != nil {
		t.decide(id, e.Job, effects.Decision)
	}
	if effects.Changed && len(outcome.GetSpans()) > 0 {
		t.tx.AfterCommit(func() { t.relaySpans(e.Job, t.agent, outcome.GetSpans()) })
	}
}

// loadOwn is load for an ID that the agent sent. A job that was meant for the
// server's previous agent is not this one's to report on.
func (t *txn) loadOwn(ctx context.Context, id string) *entry {
	if canonical, _, err := locate(id); err != nil || canonical != id {
		return nil
	}
	if e := t.load(ctx, id); e != nil && e.GetAgentId() == t.link.claim.AgentID {
		return e
	}
	return nil
}

func (t *txn) decide(id string, job *recordv1.Job, d *lifecycle.Decision) {
	t.tx.Confirm() // a grant that is repeated must be as durable as the first
	t.replies = append(t.replies, outgoing{agentv1.EventType_START_DECISION, &agentv1.StartDecision{
		JobId: id, StartId: d.StartID, Granted: d.Refusal == nil, Error: d.Refusal.Proto(),
	}, job})
}

func (t *txn) journalAnswer(ctx context.Context, m *agentv1.JournalAnswer) {
	if !t.link.inquiring || len(m.GetStarted()) > jobsPerCommit {
		return
	}
	t.answered = true
	since := t.now // a journal that does not say vouches for nothing
	if m.GetCompleteSince() != nil {
		since = m.GetCompleteSince().AsTime()
	}
	for id, started := range m.GetStarted() {
		if e := t.loadOwn(ctx, id); e != nil {
			t.apply(e, audit.ByAgent(t.link.claim.AgentID), lifecycle.Journal{Started: started, CompleteSince: since})
		}
	}
}
