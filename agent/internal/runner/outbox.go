package runner

import (
	"slices"
	"time"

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

// outbox holds what is waiting to be sent on the current connection.
type outbox struct {
	attached bool
	// replies go ahead of events. They are lost with the connection, and the
	// gateway then asks again.
	replies []Message
	// ready holds the jobs with events to send. They are served round-robin, one event at a time, except that
	// a job with only its final event left goes first.
	ready   []*job
	answers []*answer
	// events and bytes are in flight: sent, and not acknowledged.
	events, bytes int
	// handBack is the timer of handBackLater, if there is one.
	handBack *time.Timer
}

// Attach begins a connection. Every unanswered request to start and every
// unacknowledged event is sent again.
func (r *Runner) Attach() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.out = outbox{attached: true}
	r.handBackLater()
	for _, j := range r.jobs {
		j.sent = 0
		j.scheduled = false
		r.schedule(j)
		if j.phase == awaitingGrant {
			r.requestStart(j)
		}
	}
}

// Detach ends a connection.
func (r *Runner) Detach() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.out.handBack != nil {
		r.out.handBack.Stop()
	}
	r.out = outbox{}
	r.progress.Notify()
}

// Wake tells the connection's writer that Next may have more.
func (r *Runner) Wake() <-chan struct{} { return r.wake }

// Backlog fails if the gateway keeps sending requests and does not read the replies.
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
	for len(o.ready) > 0 {
		j := o.ready[0]
		pending := j.events[j.sent:]
		if len(pending) > 0 && !o.hasRoomFor(pending[0]) {
			break
		}
		o.ready = o.ready[1:]
		j.scheduled = false
		if len(pending) == 0 {
			continue
		}
		e := pending[0]
		o.events++
		o.bytes += e.size()
		j.sent++
		r.schedule(j)
		return j.messageOf(e), true
	}
	return Message{}, false
}

// hasRoomFor reports whether an event fits in the window. An event of any size fits in an empty window.
func (o *outbox) hasRoomFor(e event) bool {
	return o.events == 0 || o.events < wirelimit.UnackedEvents && o.bytes+e.size() <= wirelimit.UnackedBytes
}

func (r *Runner) reply(m Message) {
	if r.out.attached {
		r.out.replies = append(r.out.replies, m)
		r.wake.Notify()
	}
}

// schedule adds a job to the ready queue, if it has events to send.
func (r *Runner) schedule(j *job) {
	if r.out.attached && !j.scheduled && j.sent < len(j.events) {
		at := len(r.out.ready)
		for j.onlyEndLeft() && at > 0 && !r.out.ready[at-1].onlyEndLeft() {
			at--
		}
		r.out.ready = slices.Insert(r.out.ready, at, j)
		j.scheduled = true
		r.wake.Notify()
	}
}

// onlyEndLeft reports whether the next event to send is the job's result or error.
func (j *job) onlyEndLeft() bool {
	if j.sent >= len(j.events) {
		return false
	}
	kind := j.events[j.sent].kind
	return kind == agentv1.EventType_COMMAND_RESULT || kind == agentv1.EventType_COMMAND_ERROR
}

func (r *Runner) queueEvent(j *job, e event) {
	j.events = append(j.events, e)
	r.schedule(j)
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
	j.acknowledged = max(j.acknowledged, through)
	j.progressed.Notify()
	for len(j.events) > 0 && j.events[0].seq <= through {
		if j.sent > 0 {
			j.sent--
			r.out.events--
			r.out.bytes -= j.events[0].size()
		}
		if j.phase == ended && len(j.events) == 1 {
			r.recordDelivery(j, j.events[0])
		}
		j.events[0].message.Free()
		j.events[0] = event{}
		j.events = j.events[1:]
	}
	if len(r.out.ready)+len(r.out.answers) > 0 {
		r.wake.Notify()
	}
	if j.phase == ended && len(j.events) == 0 {
		r.forget(j)
	}
}

// discardEvents frees the events of a job that this run of the agent will not deliver.
func (r *Runner) discardEvents(j *job) {
	for i, e := range j.events {
		if i < j.sent && r.out.attached {
			r.out.events--
			r.out.bytes -= e.size()
		}
		e.message.Free()
	}
	j.events = nil
	j.sent = 0
}

// recordDelivery tells the journal that the gateway has a job's final event. If that event cannot be read back, the
// entry stays as it is, and the next run of the agent delivers the job's events again.
func (r *Runner) recordDelivery(j *job, last event) {
	if j.supervised {
		r.removeSupervisorDir(j.id)
	}
	if j.entry.Delivered || j.transient {
		return
	}
	if end, err := last.stored(); err == nil {
		entry := j.entry
		entry.End = &end
		entry.Delivered = true
		r.Journal.PutAsync(j.id, &entry)
	}
}
