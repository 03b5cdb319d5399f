package agentconn

import (
	"slices"
	"time"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// outgoing is a message that has not been signed yet. It is signed when its turn comes, so the
// timestamps on the stream never go backward, whatever overtakes it.
type outgoing struct {
	kind    agentv1.EventType
	message frames.Message
	traceID string
	bytes   int
}

// outbox orders the messages for one agent. It does no I/O, and the session's lock guards it.
//
// Requests can be large, so every other message goes ahead of them. That alone would not help, because
// the buffers of gRPC, the kernel and any proxy hold megabytes, and nothing overtakes there. So the
// outbox also keeps the requests that the agent has not answered within RequestWindowBytes.
type outbox struct {
	control  []outgoing
	requests []queuedRequest
	// bytes is the size of control and requests.
	bytes int
	// unanswered holds the requests that are on their way, the oldest first.
	unanswered      []sentRequest
	unansweredBytes int
}

type queuedRequest struct {
	outgoing
	jobID, cmdID string
	// cancel is a copy of a cancel that has overtaken this request. It is sent after the request.
	cancel *outgoing
}

type sentRequest struct {
	jobID, cmdID string
	bytes        int
	at           time.Time
}

func (b *outbox) push(o outgoing) {
	b.bytes += o.bytes
	switch m := o.message.(type) {
	case *agentv1.CommandRequest:
		request := queuedRequest{outgoing: o, jobID: m.GetJobId(), cmdID: m.GetCmdId()}
		if older := b.queued(m.GetJobId()); older != nil {
			// The newer attempt takes the older one's place. If a cancel is still wanted, it follows again.
			b.bytes -= older.bytes
			*older = request
		} else {
			b.requests = append(b.requests, request)
		}
		return
	case *agentv1.CommandCancel:
		// The agent may have the job from an earlier request, so the cancel goes at once. But an agent
		// ignores the cancel of a job that it does not have, so the cancel must follow the request too.
		if request := b.queued(m.GetJobId()); request != nil {
			request.cancel = new(o)
		}
	}
	b.control = append(b.control, o)
}

func (b *outbox) queued(jobID string) *queuedRequest {
	if i := slices.IndexFunc(b.requests, func(r queuedRequest) bool { return r.jobID == jobID }); i >= 0 {
		return &b.requests[i]
	}
	return nil
}

// pop returns the next message, if one may be sent now.
func (b *outbox) pop(now time.Time) (outgoing, bool) {
	if len(b.control) > 0 {
		o := shift(&b.control)
		b.bytes -= o.bytes
		return o, true
	}
	// An agent that leaves a request unanswered must not block the later ones for good.
	for len(b.unanswered) > 0 && now.Sub(b.unanswered[0].at) > FrameSendTime {
		b.unansweredBytes -= shift(&b.unanswered).bytes
	}
	if !b.requestFits() {
		return outgoing{}, false
	}
	request := shift(&b.requests)
	b.bytes -= request.bytes
	b.unanswered = append(b.unanswered, sentRequest{request.jobID, request.cmdID, request.bytes, now})
	b.unansweredBytes += request.bytes
	if request.cancel != nil {
		b.control = append(b.control, *request.cancel)
		b.bytes += request.cancel.bytes
	}
	return request.outgoing, true
}

// requestFits reports whether a request waits and fits in the window. Any request fits in an empty window.
func (b *outbox) requestFits() bool {
	if len(b.requests) == 0 {
		return false
	}
	return len(b.unanswered) == 0 || b.unansweredBytes+b.requests[0].bytes <= RequestWindowBytes
}

// noteAnswer frees the window of a request that a message from the agent answers. The stream keeps its
// order, so the earlier requests have arrived too. A job's end counts as an answer. Its output does not,
// because output may belong to a request on an earlier connection.
func (b *outbox) noteAnswer(m frames.Message) {
	i := slices.IndexFunc(b.unanswered, func(r sentRequest) bool {
		switch m := m.(type) {
		case *agentv1.CommandAck:
			return m.GetCmdId() == r.cmdID
		case *agentv1.CommandResult:
			return m.GetJobId() == r.jobID
		case *agentv1.CommandError:
			return m.GetJobId() == r.jobID
		}
		return false
	})
	for range i + 1 {
		b.unansweredBytes -= shift(&b.unanswered).bytes
	}
}

// shift removes and returns a queue's first element. An empty queue holds no memory.
func shift[T any](queue *[]T) T {
	first := (*queue)[0]
	clear((*queue)[:1])
	*queue = (*queue)[1:]
	if len(*queue) == 0 {
		*queue = nil
	}
	return first
}
