package engine

import (
	"context"
	"slices"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

const (
	// jobsPerCommit bounds the work of a commit that could go on through a whole
	// queue. The rest is left to the next.
	jobsPerCommit = 64
	// bytesPerCommit does the same for the jobs that a commit rewrites, and for the
	// requests that it sends.
	bytesPerCommit = 8 << 20
)

// outgoing is a message for the agent.
type outgoing struct {
	kind    agentv1.EventType
	message frames.Message
	job     *recordv1.Job
}

// dispatch moves the first jobs of free lanes to the agent, and then sends what
// the queue shows that this connection has not had. So a new connection, a retry
// and another gateway's cancel all need nothing of their own.
func (t *txn) dispatch(ctx context.Context) {
	link, out := t.link, t.replies
	for _, id := range t.queue.GetStop() {
		out = append(out, outgoing{agentv1.EventType_COMMAND_CANCEL, &agentv1.CommandCancel{JobId: id, Reason: "the job is no longer wanted"}, nil})
		t.queue.Stop, t.queue.changed = nil, true
	}
	sent, more := link.sent, false
	if t.queue.GetInDoubt() > 0 {
		out = append(out, t.inquire(ctx)...)
	} else {
		var requests []outgoing
		stoppedShort := t.promote(ctx)
		requests, sent, more = t.unsent(ctx)
		out, more = append(out, requests...), more || stoppedShort
	}
	t.tx.AfterCommit(func() {
		link.sent = sent
		for _, o := range out {
			if request, ok := o.message.(*agentv1.CommandRequest); ok {
				request.Traceparent = t.traceDispatch(o.job)
			}
			link.out.Send(o.kind, o.message, o.job.GetJob().GetTraceId())
		}
		if more {
			link.wake()
		}
	})
}

// promote reports whether it stopped short. A lane that cannot move costs nothing,
// or enough of them would keep it from ever reaching the rest.
func (t *txn) promote(ctx context.Context) (more bool) {
	budget := jobsPerCommit
	for _, lane := range slices.Clone(t.queue.GetLanes()) {
	lane:
		for lane.GetWaiting() > 0 && room(lane) > 0 && t.broken == nil {
			heads := t.waiting(ctx, lane, room(lane))
			for _, head := range heads {
				if budget == 0 || t.full() {
					return true
				}
				_, id := splitIndexKey(head.Key)
				e := t.load(ctx, id)
				if e == nil {
					break lane
				}
				t.apply(e, audit.ByGateway, lifecycle.Dispatch{CmdID: uuid.NewString()})
				if p := placeOf(e.Job); p.waiting && p.lane == lane.GetName() {
					break lane // it is not ready, and those behind it keep their order
				}
				budget--
			}
			if len(heads) == 0 {
				break
			}
		}
	}
	return false
}

// unsent returns the requests and cancels that the connection lacks, and what it
// will have had once they are sent. With more, another round has work to do.
func (t *txn) unsent(ctx context.Context) (out []outgoing, sent []*recordv1.Attempt, more bool) {
	bytes := 0
	for _, attempt := range t.queue.attempts() {
		var had *recordv1.Attempt
		if i := slices.IndexFunc(t.link.sent, func(a *recordv1.Attempt) bool { return a.GetJobId() == attempt.GetJobId() }); i >= 0 {
			had = t.link.sent[i]
		}
		if had.GetCmdId() != attempt.GetCmdId() {
			if bytes > bytesPerCommit || t.link.out.Busy() {
				more = more || bytes > bytesPerCommit
				continue
			}
			e := t.load(ctx, attempt.GetJobId())
			if e == nil {
				continue
			}
			request, err := t.request(e)
			if err != nil {
				t.apply(e, audit.ByGateway, lifecycle.Undeliverable{Reason: fault.From(err)})
			}
			if !lifecycle.Active(e.state()) {
				more = true // its lane is free again
				continue
			}
			out, had = append(out, outgoing{agentv1.EventType_COMMAND_REQUEST, request, e.Job}), nil
			bytes += len(request.GetArgsJson()) + len(request.GetSecrets().GetArgsJson())
		}
		if attempt.GetCancel() && !had.GetCancel() {
			out = append(out, outgoing{agentv1.EventType_COMMAND_CANCEL, &agentv1.CommandCancel{JobId: attempt.GetJobId(), Reason: "the job was cancelled"}, nil})
		}
		sent = append(sent, attempt)
	}
	return out, sent, more
}

// request takes everything that the agent acts on from the signed order, so that
// a change to the rest of the record changes nothing that runs.
func (t *txn) request(e *entry) (*agentv1.CommandRequest, error) {
	signed, err := t.Keys.Refresh(e.GetOrder())
	if err != nil {
		return nil, err
	}
	order, err := signing.ReadOrder(signed)
	if err != nil {
		return nil, err
	}
	request := &agentv1.CommandRequest{
		CmdId: e.GetCmdId(), JobId: order.GetJobId(), Type: order.GetType(), ArgsJson: order.GetArgsJson(),
		TimeoutSec: order.GetTimeoutSec(), IdempotencyKey: order.GetIdempotencyKey(),
		RequiredCapabilities: order.GetRequiredCapabilities(), Order: signed, LastEvent: e.GetLastEvent(),
		Transient: e.GetTransient(),
	}
	if len(order.GetSecretsHash()) > 0 {
		request.Secrets = new(agentv1.Secrets)
		plain, err := t.Keys.Decrypt(e.GetSealedSecrets(), t.secretsContext(e))
		if err == nil {
			err = proto.Unmarshal(plain, request.Secrets)
		}
		if err != nil {
			return nil, fault.New(fault.Internal, "the job's stored secrets cannot be read; enqueue it again under a new key")
		}
	}
	return request, nil
}

// secretsContext ties secrets to their server, so that a record that somebody
// copies into another's queue does not take them there.
func (t *txn) secretsContext(e *entry) []byte { return []byte(t.srv.id.String() + "/" + e.id) }

// inquire asks the agent's journal about the next jobs that are in doubt, unless
// a question is still open.
func (t *txn) inquire(ctx context.Context) []outgoing {
	link := t.link
	if link.inquiring && !t.answered {
		return nil
	}
	inquiry, bytes := &agentv1.JournalInquiry{Keys: map[string]string{}}, 0
	for record, err := range store.All(ctx, t.Store, t.srv.partition, store.Range{Prefix: lanesPrefix(t.srv.id), After: link.inquired, Limit: jobsPerCommit}) {
		if err != nil {
			t.broken = err
			return nil
		}
		_, id := splitIndexKey(record.Key)
		if e := t.load(ctx, id); e != nil && e.GetDoubt() != nil {
			inquiry.Keys[id], bytes = e.GetJob().GetIdempotencyKey(), bytes+e.weight()
		}
		if len(inquiry.Keys) == jobsPerCommit || bytes > bytesPerCommit { // the answer is one commit
			t.tx.AfterCommit(func() { link.inquiring, link.inquired = true, record.Key })
			return []outgoing{{agentv1.EventType_JOURNAL_INQUIRY, inquiry, nil}}
		}
	}
	t.tx.AfterCommit(func() { link.inquiring, link.inquired = true, "" })
	return []outgoing{{agentv1.EventType_JOURNAL_INQUIRY, inquiry, nil}}
}
