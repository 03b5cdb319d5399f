// Package output turns what a command prints into log events. However much the command prints, memory and the
// rate of events stay bounded. A write never waits for the network, secret values are masked, and no event or gap
// splits a UTF-8 character.
package output

import (
	"bytes"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/yakgate/yakgate/agent/internal/spill"
	"github.com/yakgate/yakgate/internal/base/textcut"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	half     = wirelimit.OutputBytes / 2
	coalesce = 50 * time.Millisecond
	// sendSwitches is how many changes between stdout and stderr keep their order between two sends.
	sendSwitches = 16
	// tailChunks is the length of the tail's queue from which no more changes keep their order.
	tailChunks = 1024
	// headChunks leaves room for the tail.
	headChunks = wirelimit.OutputChunks - 2*tailChunks
)

// Log is one job's output. The first half of the output limit is the head, which is emitted as it is written. Later
// output waits in the tail, which holds the rest of the limit and drops its oldest bytes. Close emits the tail, and
// SendTail has it emitted while the command runs.
type Log struct {
	emit func(*agentv1.CommandLog)

	mu      sync.Mutex
	filters [3]filter // by stream
	// partial holds the start of a character whose end each stream has not written yet.
	partial    [3][]byte
	head, tail chunks
	headBytes  int
	headEnded  bool
	printed    uint64
	emitted    int
	// skipped is the gap before the next chunk of the tail.
	skipped uint64
	kept    keptOutput
	timer   *time.Timer
	sender  tailSender
	closed  bool
}

// New returns a log that passes its events, in order, to a function that does not wait for the network. Until then,
// the pool holds all but the newest chunk of each stream.
func New(mask Mask, pool *spill.Pool, emit func(*agentv1.CommandLog)) *Log {
	l := &Log{
		emit: emit, kept: newKeptOutput(pool),
		head: chunks{pool: pool, switches: sendSwitches}, tail: chunks{pool: pool, switches: sendSwitches},
	}
	for i := range l.filters {
		l.filters[i].secrets = mask.whole
	}
	return l
}

// Writer returns one of the two streams.
func (l *Log) Writer(stream agentv1.OutputStream) io.Writer { return writer{l, stream} }

type writer struct {
	log    *Log
	stream agentv1.OutputStream
}

func (w writer) Write(p []byte) (int, error) {
	l := w.log
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return len(p), nil
	}
	for piece := range slices.Chunk(p, half) {
		data := l.filters[w.stream].next(piece, false)
		if partial := l.partial[w.stream]; len(partial) > 0 {
			data = slices.Concat(partial, data)
		}
		whole := textcut.WholeCharacters(data)
		l.partial[w.stream] = bytes.Clone(data[len(whole):])
		l.add(w.stream, whole)
	}
	if l.timer == nil && l.head.size > 0 {
		// The delay grows, so that a command which prints slowly for hours does not use up its chunks.
		l.timer = time.AfterFunc(coalesce*time.Duration(1+l.emitted/1024), l.Flush)
	}
	l.scheduleTail()
	return len(p), nil
}

func (l *Log) add(stream agentv1.OutputStream, p []byte) {
	l.printed += uint64(len(p))
	if !l.headEnded {
		first := l.headPart(p)
		l.head.add(stream, first)
		l.headBytes += len(first)
		p = p[len(first):]
	}
	l.tail.add(stream, p)
	l.skipped += uint64(l.tail.trim(wirelimit.OutputBytes - l.headBytes))
}

// headPart returns the start of p that belongs to the head. The head ends with a line if one ends near its limit.
func (l *Log) headPart(p []byte) []byte {
	if l.emitted >= headChunks {
		l.headEnded = true
		return nil
	}
	room := half - l.headBytes
	fits := p[:min(len(p), room)]
	near := min(len(fits), max(0, room-textcut.LineSearchBytes))
	if i := bytes.LastIndexByte(fits[near:], '\n'); i >= 0 {
		l.headEnded = true
		return fits[:near+i+1]
	}
	if len(p) <= room {
		return p
	}
	l.headEnded = true
	return textcut.WholeCharacters(fits)
}

// Flush emits the head's output that is being held to coalesce with later writes.
func (l *Log) Flush() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.flush()
}

func (l *Log) flush() {
	if l.timer != nil {
		l.timer.Stop()
		l.timer = nil
	}
	for len(l.head.list) > 0 {
		m := eventOf(l.head.pop(), 0)
		l.kept.add(m.GetData())
		l.emitted++
		l.emit(m)
	}
	l.head.switches = sendSwitches
}

// eventOf frees a chunk, and returns its event. skipped is the gap before the chunk.
func eventOf(c *chunk, skipped uint64) *agentv1.CommandLog {
	data := c.take()
	return &agentv1.CommandLog{Stream: c.stream, Data: data, SkippedBytes: skipped + uint64(c.size-len(data))}
}

// nextOfTail takes the oldest chunk of the tail, and returns its event.
func (l *Log) nextOfTail() *agentv1.CommandLog {
	m := eventOf(l.tail.pop(), l.skipped)
	m.Tail = l.sender.begun
	l.skipped = 0
	return m
}

// Close emits what is left, and returns the SHA-256 of the output that the gateway keeps. Later writes are dropped.
func (l *Log) Close() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	if l.sender.timer != nil {
		l.sender.timer.Stop()
	}
	for stream := range l.filters {
		l.add(agentv1.OutputStream(stream), slices.Concat(l.partial[stream], l.filters[stream].next(nil, true)))
		l.partial[stream] = nil
	}
	l.flush()
	for len(l.tail.list) > 0 {
		m := l.nextOfTail()
		if m.GetTail() {
			l.kept.addToTail(m.GetData())
		} else {
			l.kept.add(m.GetData())
		}
		l.emit(m)
	}
	return l.kept.sum()
}

// Printed returns how many bytes have been written, after masking.
func (l *Log) Printed() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.printed
}
