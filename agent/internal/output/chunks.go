package output

import (
	"bytes"

	"github.com/yakgate/yakgate/agent/internal/spill"
	"github.com/yakgate/yakgate/internal/base/textcut"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// chunk is the output for one log event. It begins and ends between two characters.
type chunk struct {
	stream agentv1.OutputStream
	// data holds the bytes while the chunk can grow, and block holds them afterwards.
	data  []byte
	block *spill.Block
	// size is how many of the last bytes count. Any before them have been trimmed.
	size int
}

// takeUntrimmed frees the chunk and returns its bytes, also those that were trimmed. It returns none if the pool has
// lost them, which the pool logs.
func (c *chunk) takeUntrimmed() []byte {
	if c.block == nil {
		return c.data
	}
	defer c.block.Free()
	data, _ := c.block.Read()
	return data
}

// take frees the chunk and returns the bytes that count. Of a trimmed chunk it returns fewer, for a clean start.
func (c *chunk) take() []byte { return textcut.Last(c.takeUntrimmed(), c.size) }

// chunks is a queue of output.
type chunks struct {
	pool *spill.Pool
	list []*chunk
	// newest holds the chunk of each stream that can still grow.
	newest [3]*chunk
	size   int
	// switches is how many more changes of stream may begin a chunk. After those, the last two chunks grow side by
	// side, so the order between the streams is kept only roughly.
	switches int
}

// add appends whole characters.
func (c *chunks) add(stream agentv1.OutputStream, p []byte) {
	if len(p) == 0 {
		return
	}
	c.size += len(p)
	last, count := c.newest[stream], len(c.list)
	if last == nil || last != c.list[count-1] && (c.switches > 0 || last != c.list[count-2]) {
		c.switches--
		last = c.begin(stream, nil)
	}
	for {
		n := min(len(p), wirelimit.OutputChunkBytes-len(last.data))
		last.data = append(last.data, p[:n]...)
		last.size = len(last.data)
		p = p[n:]
		if len(p) == 0 {
			return
		}
		last = c.split(last)
	}
}

// split ends a growing chunk after its last whole line, and returns a new chunk that has the rest.
func (c *chunks) split(full *chunk) *chunk {
	lines := textcut.WholeLines(full.data)
	rest := bytes.Clone(full.data[len(lines):])
	full.data = lines
	full.size = len(lines)
	return c.begin(full.stream, rest)
}

// holdBackPartialLine moves an incomplete line at the end of the only chunk to a chunk of its own, because the rest
// of that line probably comes soon.
func (c *chunks) holdBackPartialLine() {
	only := c.list[0]
	if lines := textcut.WholeLines(only.data); len(lines) > 0 && len(lines) < len(only.data) {
		c.split(only)
	}
}

// begin starts a chunk with some data, which size already counts.
func (c *chunks) begin(stream agentv1.OutputStream, data []byte) *chunk {
	c.seal(stream)
	c.newest[stream] = &chunk{stream: stream, data: data, size: len(data)}
	c.list = append(c.list, c.newest[stream])
	return c.newest[stream]
}

// seal moves a stream's growing chunk to the pool.
func (c *chunks) seal(stream agentv1.OutputStream) {
	if growing := c.newest[stream]; growing != nil {
		growing.block = c.pool.Hold(growing.data)
		growing.data = nil
		c.newest[stream] = nil
	}
}

// trim drops the oldest bytes beyond a size, and returns their number.
func (c *chunks) trim(size int) int {
	excess := max(0, c.size-size)
	for c.size > size {
		first := c.list[0]
		if first == c.newest[first.stream] {
			c.seal(first.stream)
		}
		n := min(c.size-size, first.size)
		c.size -= n
		first.size -= n
		if first.size == 0 {
			c.pop().block.Free()
		}
	}
	return excess
}

// pop removes the oldest chunk, which the caller must take or free.
func (c *chunks) pop() *chunk {
	first := c.list[0]
	if first == c.newest[first.stream] {
		c.newest[first.stream] = nil
	}
	c.list[0] = nil
	c.list = c.list[1:]
	c.size -= first.size
	return first
}
