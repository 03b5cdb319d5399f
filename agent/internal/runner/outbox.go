package runner

import (
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// Message is something to sign and send.
type Message struct {
	Type    agentv1.EventType
	Body    frames.Message
	TraceID string
}

// event is one numbered message of a job. It never changes.
type event struct {
	kind agentv1.EventType
	body frames.Message
	seq  uint64
	size int
}

// outbox is what waits for the present connection.
type outbox struct {
	attached bool
	// replies go ahead of events. They are lost with the connection, and the
	// gateway then asks again.
	replies []Message
	// line holds the jobs with events to send, which take turns.
	line    []*job
	answers []*answer
	// events and bytes are in flight: sent, and not acknowledged.
	events, bytes int
}

// Attach begins a connection. Every unanswered request to start and every
// unacknowledged event is offered again.
func (r *Runner) Attach() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.out = outbox{attached: true}
	for _, j := range r.jobs {
		j.sent, j.inLine = 0, false
		r.lineUp(j)
		if j.phase == asking {
			r.requestStart(j)
		}
	}
}

// Detach ends a connection.
func (r *Runner) Detach() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.out = outbox{}
	r.progress.Notify()
}

// Wake tells the connection's writer that Next may have more.
func (r *Runner) Wake() <-chan struct{} { return r.wake }

// Backlog fails if the gateway keeps asking and does not read the answers.
func (r *Runner) Backlog() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.out.replies)+len(r.out.answers) > AgentReplies {
		return fault.Retry(fault.LimitExceeded, "the gateway has left %d answers unread", AgentReplies)
	}
	return nil
}

// Next returns the next message for the connection, if one may be sent now.
func (r *Runner) Next() (Message, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	o := &r.out
	if len(o.replies) > 0 {
		m := o.replies[0]
		o.replies[0] = Message{}
		o.replies = o.replies[1:]
		return m, true
	}
	if len(o.answers) > 0 && o.answers[0].due() {
		m := Message{Type: agentv1.EventType_JOURNAL_ANSWER, Body: o.answers[0].body}
		o.answers = o.answers[1:]
		return m, true
	}
	for len(o.line) > 0 {
		j := o.line[0]
		if j.sent == len(j.events) {
			o.line, j.inLine = o.line[1:], false
			continue
		}
		e := j.events[j.sent]
		if o.events > 0 && (o.events >= wirelimit.UnackedEvents || o.bytes+e.size > wirelimit.UnackedBytes) {
			break
		}
		o.events++
		o.bytes += e.size
		j.sent++
		o.line, j.inLine = o.line[1:], false
		r.lineUp(j)
		return Message{e.kind, e.body, j.entry.TraceID}, true
	}
	return Message{}, false
}

func (r *Runner) reply(m Message) {
	if r.out.attached {
		r.out.replies = append(r.out.replies, m)
		r.wake.Notify()
	}
}

func (r *Runner) lineUp(j *job) {
	if r.out.attached && !j.inLine && j.sent < len(j.events) {
		r.out.line, j.inLine = append(r.out.line, j), true
		r.wake.Notify()
	}
}

// number makes a message the job's next event.
func (j *job) number(body frames.Message) event {
	// envelopeBytes is a generous size of what signing adds.
	const envelopeBytes = 400
	j.seq++
	e := event{body: body, seq: j.seq}
	switch m := body.(type) {
	case *agentv1.CommandProgress:
		e.kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_PROGRESS, j.id, j.seq
	case *agentv1.CommandLog:
		e.kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_LOG, j.id, j.seq
	case *agentv1.CommandResult:
		e.kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_RESULT, j.id, j.seq
	case *agentv1.CommandError:
		e.kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_ERROR, j.id, j.seq
	}
	e.size = proto.Size(body) + envelopeBytes
	return e
}

func (r *Runner) offer(j *job, e event) {
	j.events = append(j.events, e)
	r.lineUp(j)
}

// Acknowledge drops the events that the gateway has stored.
func (r *Runner) Acknowledge(m *agentv1.EventAck) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, through := range m.GetThrough() {
		if j := r.jobs[id]; j != nil {
			r.acknowledge(j, through)
		}
	}
}

func (r *Runner) acknowledge(j *job, through uint64) {
	for len(j.events) > 0 && j.events[0].seq <= through {
		if j.sent > 0 {
			j.sent--
			r.out.events--
			r.out.bytes -= j.events[0].size
		}
		j.events[0] = event{}
		j.events = j.events[1:]
	}
	if len(r.out.line)+len(r.out.answers) > 0 {
		r.wake.Notify()
	}
	if j.phase == ended && len(j.events) == 0 {
		if !j.entry.Delivered && !j.transient {
			j.entry.Delivered, j.entry.Unacked = true, nil
			r.Book.Note(j.id, new(j.entry))
		}
		r.forget(j)
	}
}

func (e event) stored() journal.Event {
	data, _ := proto.Marshal(e.body) // its strings are valid UTF-8, so it cannot fail
	return journal.Event{Type: e.kind, Seq: e.seq, Message: data}
}

// restore decodes an event of the journal.
func restore(e journal.Event) (frames.Message, error) {
	var body frames.Message
	switch e.Type {
	case agentv1.EventType_COMMAND_PROGRESS:
		body = new(agentv1.CommandProgress)
	case agentv1.EventType_COMMAND_LOG:
		body = new(agentv1.CommandLog)
	case agentv1.EventType_COMMAND_RESULT:
		body = new(agentv1.CommandResult)
	case agentv1.EventType_COMMAND_ERROR:
		body = new(agentv1.CommandError)
	default:
		return nil, fault.New(fault.Internal, "the journal holds an event of the unknown type %d", e.Type)
	}
	return body, proto.Unmarshal(e.Message, body)
}
