// Package output turns what a command prints into log events. However much the command prints, memory and the
// number of events stay bounded. A write never waits for the network, and secret values are masked.
package output

import (
	"crypto/sha256"
	"hash"
	"io"
	"sync"
	"time"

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

// New returns a log that passes its events, in order, to a function that does not block.
func New(mask Mask, emit func(*agentv1.CommandLog)) *Log {
	l := &Log{emit: emit, sum: sha256.New()}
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
	l.send(&l.live)
}

func (l *Log) send(c *chunks) {
	for _, chunk := range c.list {
		l.sum.Write(chunk.GetData())
		l.emitted++
		l.emit(chunk)
	}
	*c = chunks{}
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
	if len(l.tail.list) > 0 {
		l.tail.list[0].SkippedBytes = l.skipped
	}
	l.send(&l.tail)
	return l.sum.Sum(nil)
}

// chunks is output that has not been emitted.
type chunks struct {
	list []*agentv1.CommandLog
	size int
}

func (c *chunks) add(stream agentv1.OutputStream, p []byte, switches int) {
	c.size += len(p)
	for len(p) > 0 {
		i := len(c.list) - 1
		for len(c.list) >= switches && i >= 0 && c.list[i].GetStream() != stream {
			i--
		}
		if i < 0 || c.list[i].GetStream() != stream || len(c.list[i].GetData()) >= wirelimit.OutputChunkBytes {
			i = len(c.list)
			c.list = append(c.list, &agentv1.CommandLog{Stream: stream})
		}
		n := min(len(p), wirelimit.OutputChunkBytes-len(c.list[i].GetData()))
		c.list[i].Data = append(c.list[i].Data, p[:n]...)
		p = p[n:]
	}
}

// trim drops the oldest bytes beyond a size, and returns their number.
func (c *chunks) trim(size int) int {
	excess := max(0, c.size-size)
	for c.size > size {
		first := c.list[0]
		n := min(c.size-size, len(first.GetData()))
		c.size -= n
		first.Data = first.Data[n:]
		if len(first.GetData()) == 0 {
			c.list[0] = nil
			c.list = c.list[1:]
		}
	}
	return excess
}
