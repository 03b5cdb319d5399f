// Package output turns what a command prints into log events. However much the command prints, memory and the
// number of events stay bounded. A write never waits for the network, and secret values are masked.
package output

import (
	"crypto/sha256"
	"hash"
	"io"
	"sync"
	"time"

	"github.com/yakgate/yakgate/agent/internal/spill"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	half     = wirelimit.OutputBytes / 2
	coalesce = 50 * time.Millisecond
	// Once the live or tail buffer has this many chunks, a switch between stdout and stderr begins no new chunk.
	// The order between the two streams is then kept only roughly.
	liveSwitches = 16
	tailSwitches = 1024
	// liveChunks leaves room for the tail.
	liveChunks = wirelimit.OutputChunks - 2*tailSwitches
)

// Log is one job's output. The first half of the output limit is "live": it is emitted as it is written. Later
// output goes to the "tail", which keeps only the last half of the limit, and which Close emits.
type Log struct {
	emit func(*agentv1.CommandLog)

	mu         sync.Mutex
	filters    [3]filter // by stream
	live, tail chunks
	taken      int // bytes that have gone into live
	emitted    int
	skipped    uint64
	sum        hash.Hash
	timer      *time.Timer
	closed     bool
}

// New returns a log that passes its events, in order, to a function that does not wait for the network. Until then,
// the pool holds all but the newest chunk of each stream.
func New(mask Mask, pool *spill.Pool, emit func(*agentv1.CommandLog)) *Log {
	l := &Log{emit: emit, sum: sha256.New(), live: chunks{pool: pool}, tail: chunks{pool: pool}}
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
	for rest := p; len(rest) > 0 && !l.closed; {
		n := min(len(rest), half)
		l.add(w.stream, l.filters[w.stream].next(rest[:n], false))
		rest = rest[n:]
	}
	if l.timer == nil && l.live.size > 0 {
		// The delay grows, so that a command which prints slowly for hours does not use up its chunks.
		l.timer = time.AfterFunc(coalesce*time.Duration(1+l.emitted/1024), l.Flush)
	}
	return len(p), nil
}

func (l *Log) add(stream agentv1.OutputStream, p []byte) {
	if l.emitted < liveChunks {
		n := min(len(p), half-l.taken)
		l.live.add(stream, p[:n], liveSwitches)
		l.taken += n
		p = p[n:]
	}
	l.tail.add(stream, p, tailSwitches)
	l.skipped += uint64(l.tail.trim(half))
}

// Flush emits the live output that is being held to coalesce with later writes.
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
	l.send(&l.live, 0)
}

// send emits chunks. The first says how many bytes were skipped before it.
func (l *Log) send(c *chunks, skipped uint64) {
	for _, chunk := range c.list {
		data := chunk.take()
		skipped += uint64(chunk.size - len(data))
		l.sum.Write(data)
		l.emitted++
		l.emit(&agentv1.CommandLog{Stream: chunk.stream, Data: data, SkippedBytes: skipped})
		skipped = 0
	}
	*c = chunks{pool: c.pool}
}

// Close emits what is left, and returns the SHA-256 of all that was emitted. Later
// writes are dropped.
func (l *Log) Close() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	for stream := range l.filters {
		l.add(agentv1.OutputStream(stream), l.filters[stream].next(nil, true))
	}
	l.flush()
	l.send(&l.tail, l.skipped)
	return l.sum.Sum(nil)
}
