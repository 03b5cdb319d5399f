package engine

import (
	"context"
	"slices"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// outgoing is a message for the agent.
type outgoing struct {
	kind    agentv1.EventType
	message frames.Message
	job     *recordv1.Job // nil if the message belongs to no job's trace
}

// cancelMessage takes no reason for a caller's cancel, because the agent says by itself that the job was cancelled.
func cancelMessage(jobID, reason string) outgoing {
	cancel := &agentv1.CommandCancel{JobId: jobID, Reason: reason}
	return outgoing{kind: agentv1.EventType_COMMAND_CANCEL, message: cancel}
}

// dispatch hands the first jobs of the free lanes to the agent. After the commit it sends whatever
// the lanes hold that this connection has not been sent. That one rule also covers a new
// connection, a retry, and a cancel that another gateway stored.
func (l *Link) dispatch(ctx context.Context, t *txn) error {
	for _, id := range t.lanes.takeStops() {
		t.outgoing = append(t.outgoing, cancelMessage(id, "the job is no longer wanted"))
	}
	next, err := l.nextDelivery(ctx, t)
	if err != nil {
		return err
	}
	t.outgoing = append(t.outgoing, next.messages...)
	t.tx.AfterCommit(func() {
		l.sent = next.sent
		creditAttempts(l.claim, t)
		for _, o := range t.outgoing {
			if request, ok := o.message.(*agentv1.CommandRequest); ok {
				request.Traceparent = t.observer.traceDispatch(o.job)
			}
			l.conn.Send(o.kind, o.message, o.job.GetJob().GetTraceId())
		}
		if next.more {
			l.conn.Wake()
		}
	})
	return nil
}

// delivery is what one commit sends to a connection.
type delivery struct {
	messages []outgoing
	// sent holds the active attempts that the connection will have had once the messages are sent.
	sent []*recordv1.Attempt
	// more says that work is left for another commit.
	more bool
}

func (l *Link) nextDelivery(ctx context.Context, t *txn) (delivery, error) {
	if t.lanes.GetInDoubt() > 0 {
		inquiry, err := l.inquire(ctx, t)
		return delivery{messages: inquiry, sent: l.sent}, err
	}
	if t.storeFull {
		return l.unsent(ctx, t)
	}
	stoppedEarly, err := t.promote(ctx)
	if err != nil {
		return delivery{}, err
	}
	d, err := l.unsent(ctx, t)
	d.more = d.more || stoppedEarly
	return d, err
}

// promote applies Dispatch to the first jobs of each lane that has a free slot. It reports whether
// it stopped early because the commit is full. A job that is not ready uses none of the budget.
// Otherwise enough blocked lanes would keep promote from ever reaching the other lanes.
func (t *txn) promote(ctx context.Context) (stoppedEarly bool, _ error) {
	budget := jobsPerCommit
nextLane:
	for _, lane := range slices.Clone(t.lanes.GetLanes()) {
		for lane.GetWaiting() > 0 && freeSlots(lane) > 0 {
			heads, err := t.firstWaiting(ctx, lane, freeSlots(lane))
			if err != nil {
				return false, err
			}
			if len(heads) == 0 {
				continue nextLane
			}
			ids := jobIDsOf(heads)
			if err := t.prefetch(ctx, ids); err != nil {
				return false, err
			}
			for _, id := range ids {
				if budget == 0 || t.full() {
					return true, nil
				}
				e, err := t.loadAndReconcile(ctx, id)
				if err != nil && !isDamaged(err) {
					return false, err
				}
				if e == nil {
					continue nextLane
				}
				t.apply(e, audit.ByGateway, lifecycle.Dispatch{CmdID: uuid.NewString()})
				if status := laneStatusOf(e.Job); status.waiting && status.lane == lane.GetName() {
					continue nextLane // the job is not ready, and the jobs behind it must keep their order
				}
				budget--
			}
		}
	}
	return false, nil
}

// unsent returns the requests and cancels of the active attempts that the connection lacks.
func (l *Link) unsent(ctx context.Context, t *txn) (delivery, error) {
	var d delivery
	size := 0
	for _, attempt := range t.lanes.attempts() {
		previous := l.sentAttempt(attempt.GetJobId())
		if previous.GetCmdId() != attempt.GetCmdId() {
			if size > bytesPerCommit {
				d.more = true
				d.cancelAhead(attempt, previous)
				continue
			}
			if l.conn.Busy() {
				d.cancelAhead(attempt, previous)
				continue // the connection wakes itself when it has room
			}
			e, err := t.loadForRequest(ctx, attempt.GetJobId())
			if err != nil && !isDamaged(err) {
				return d, err
			}
			if e == nil {
				continue
			}
			request, err := t.orders.request(e)
			if err != nil {
				t.apply(e, audit.ByGateway, lifecycle.Undeliverable{Reason: fault.From(err)})
			}
			if !jobs.Active(e.state()) {
				d.more = true // the job's lane is free again
				continue
			}
			d.messages = append(d.messages, outgoing{agentv1.EventType_COMMAND_REQUEST, request, e.Job})
			size += len(request.GetArgsJson()) + len(request.GetSecrets().GetArgsJson())
			previous = nil // a cancel must follow the new request too
		}
		if attempt.GetCancel() && !previous.GetCancel() {
			d.messages = append(d.messages, cancelMessage(attempt.GetJobId(), ""))
		}
		d.sent = append(d.sent, attempt)
	}
	return d, nil
}

// loadForRequest is loadAndReconcile, and also reads the job's order and secrets.
func (t *txn) loadForRequest(ctx context.Context, id string) (*entry, error) {
	e, err := t.loadAndReconcile(ctx, id)
	if e == nil {
		return nil, err
	}
	if err := t.loadOrder(ctx, e); err != nil {
		return nil, err
	}
	return e, nil
}

// cancelAhead sends the cancel of an attempt whose request must wait, because the agent may be running
// the job already. The attempt is noted without its ID, so that its request is still sent.
func (d *delivery) cancelAhead(attempt, previous *recordv1.Attempt) {
	if !attempt.GetCancel() {
		return
	}
	if !previous.GetCancel() {
		d.messages = append(d.messages, cancelMessage(attempt.GetJobId(), ""))
	}
	d.sent = append(d.sent, &recordv1.Attempt{JobId: attempt.GetJobId(), Cancel: true})
}

// sentAttempt returns the attempt of a job that this connection was last sent, or nil.
func (l *Link) sentAttempt(jobID string) *recordv1.Attempt {
	for _, attempt := range l.sent {
		if attempt.GetJobId() == jobID {
			return attempt
		}
	}
	return nil
}

// inquire asks the agent's journal about the next jobs that were restored from a backup. It asks
// nothing while an earlier inquiry is unanswered.
func (l *Link) inquire(ctx context.Context, t *txn) ([]outgoing, error) {
	if l.inquiring && !t.inquiryAnswered {
		return nil, nil
	}
	inquiry := &agentv1.JournalInquiry{Keys: map[string]string{}}
	size, stoppedAt := 0, ""
	queued := store.Range{Prefix: lanesPrefix(t.server), After: l.inquiredThrough, Limit: jobsPerCommit}
	for record, err := range store.All(ctx, t.store, t.server.Partition(), queued) {
		if err != nil {
			return nil, err
		}
		_, id := splitIndexKey(record.Key)
		e, err := t.loadAndReconcile(ctx, id)
		if err != nil && !isDamaged(err) {
			return nil, err
		}
		if e != nil && e.GetDoubt() != nil {
			inquiry.Keys[id] = e.GetJob().GetIdempotencyKey()
			size += e.weight()
		}
		if len(inquiry.Keys) == jobsPerCommit || size > bytesPerCommit { // the answer must fit one commit
			stoppedAt = record.Key
			break
		}
	}
	t.tx.AfterCommit(func() {
		l.inquiring = true
		l.inquiredThrough = stoppedAt
	})
	return []outgoing{{kind: agentv1.EventType_JOURNAL_INQUIRY, message: inquiry}}, nil
}
