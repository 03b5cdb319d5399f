package output

import (
	"github.com/yakgate/yakgate/agent/internal/spill"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// chunk is the output for one log event.
type chunk struct {
	stream agentv1.OutputStream
	// data holds the bytes while the chunk can grow, and block holds them afterwards.
	data  []byte
	block *spill.Block
	// size is how many of the last bytes count. Any before them have been trimmed.
	size int
}

// take frees the chunk and returns its bytes. It returns none if the pool has lost them, which the pool logs.
func (c *chunk) take() []byte {
	if c.block == nil {
		return c.data
	}
	defer c.block.Free()
	data, err := c.block.Read()
	if err != nil {
		return nil
	}
	return data[len(data)-c.size:]
}

// chunks is output that has not been emitted.
type chunks struct {
	pool *spill.Pool
	list []*chunk
	// newest holds the last chunk of each stream. No other chunk can grow.
	newest [3]*chunk
	size   int
}

func (c *chunks) add(stream agentv1.OutputStream, p []byte, switches int) {
	c.size += len(p)
	for len(p) > 0 {
		last := c.newest[stream]
		mayGrow := last != nil && last.size < wirelimit.OutputChunkBytes &&
			(last == c.list[len(c.list)-1] || len(c.list) >= switches)
		if !mayGrow {
			last = c.begin(stream)
		}
		n := min(len(p), wirelimit.OutputChunkBytes-last.size)
		last.data = append(last.data, p[:n]...)
		last.size += n
		p = p[n:]
	}
}

// begin starts a chunk, and moves the stream's previous chunk to the pool.
func (c *chunks) begin(stream agentv1.OutputStream) *chunk {
	if previous := c.newest[stream]; previous != nil {
		previous.block = c.pool.Hold(previous.data)
		previous.data = nil
	}
	c.newest[stream] = &chunk{stream: stream}
	c.list = append(c.list, c.newest[stream])
	return c.newest[stream]
}

// trim drops the oldest bytes beyond a size, and returns their number.
func (c *chunks) trim(size int) int {
	excess := max(0, c.size-size)
	for c.size > size {
		first := c.list[0]
		n := min(c.size-size, first.size)
		c.size -= n
		first.size -= n
		if first.block == nil {
			first.data = first.data[n:]
		}
		if first.size == 0 {
			c.dropFirst()
		}
	}
	return excess
}

func (c *chunks) dropFirst() {
	if first := c.list[0]; first.block != nil {
		first.block.Free()
	} else {
		c.newest[first.stream] = nil
	}
	c.list[0] = nil
	c.list = c.list[1:]
}
