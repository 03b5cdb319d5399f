package supervisor

import (
	"cmp"
	"slices"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// backlog holds a job's unacknowledged events, and its exit. It is bounded: the output's limit bounds the head and
// the final tail, and no live tail is added while the events fill the window.
type backlog struct {
	// grown is notified of each new event, and of the exit.
	grown notify.Signal

	mu     sync.Mutex // guards the fields below
	events []Event
	last   uint64
	// bytes is what the events take of the window.
	bytes    int
	liveTail bool
	// ending says that the program has ended, and that the rest of its output follows.
	ending bool
	exit   *Exit
}

func newBacklog(spec Spec) *backlog {
	b := &backlog{grown: notify.New(), last: spec.LastEvent}
	for _, e := range spec.Events {
		b.events = append(b.events, Event{Event: e})
		b.bytes += e.FrameBytes()
	}
	return b
}

// add numbers a piece of output.
func (b *backlog) add(m *agentv1.CommandLog) {
	data, _ := proto.Marshal(m) // It has no strings, so it cannot fail.
	b.mu.Lock()
	defer b.mu.Unlock()
	b.last++
	e := journal.Event{Type: agentv1.EventType_COMMAND_LOG, Seq: b.last, Message: data}
	b.events = append(b.events, Event{Event: e, LiveTail: m.GetTail() && !b.ending})
	b.bytes += e.FrameBytes()
	b.grown.Notify()
}

func (b *backlog) wantsTail() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.liveTail && b.bytes < wirelimit.UnackedBytes
}

func (b *backlog) acknowledge(through uint64, liveTail bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.liveTail = liveTail
	for len(b.events) > 0 && b.events[0].Seq <= through {
		b.bytes -= b.events[0].FrameBytes()
		b.events[0] = Event{}
		b.events = b.events[1:]
	}
}

func (b *backlog) beginEnd() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ending = true
}

func (b *backlog) finish(exit *Exit) {
	b.mu.Lock()
	defer b.mu.Unlock()
	exit.LastEvent = b.last
	b.exit = exit
	b.grown.Notify()
}

// after returns the messages that follow an event, and the number of the newest event. The exit is the last
// message, if the program has ended.
func (b *backlog) after(seq uint64) (messages []message, last uint64, ended bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	first, _ := slices.BinarySearchFunc(b.events, seq+1, func(e Event, seq uint64) int { return cmp.Compare(e.Seq, seq) })
	for _, e := range b.events[first:] {
		messages = append(messages, message{Event: &e})
	}
	if b.exit != nil {
		messages = append(messages, message{Exit: b.exit})
	}
	return messages, b.last, b.exit != nil
}
