package output

import (
	"crypto/sha256"
	"hash"

	"github.com/yakgate/yakgate/agent/internal/spill"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// keptOutput works out the hash of the output that the gateway keeps. The gateway drops the oldest events of a tail
// to stay within the limits, so keptOutput holds a copy of the tail and drops the same bytes.
type keptOutput struct {
	hash hash.Hash
	// bytes and events count what has been hashed.
	bytes, events int
	// tail has the data of many events in each chunk, and sizes has the size of each of those events.
	tail  chunks
	sizes []int32
}

func newKeptOutput(pool *spill.Pool) keptOutput {
	return keptOutput{hash: sha256.New(), tail: chunks{pool: pool}}
}

// add takes the data of an event that the gateway never drops.
func (k *keptOutput) add(data []byte) {
	k.hash.Write(data)
	k.bytes += len(data)
	k.events++
}

// addToTail takes the data of an event that is marked as tail.
func (k *keptOutput) addToTail(data []byte) {
	k.tail.add(agentv1.OutputStream_OUTPUT_STREAM_STDOUT, data)
	k.sizes = append(k.sizes, int32(len(data)))
	size := k.tail.size
	for k.bytes+size > wirelimit.OutputBytes || k.events+len(k.sizes) > wirelimit.OutputChunks {
		size -= int(k.sizes[0])
		k.sizes = k.sizes[1:]
	}
	k.tail.trim(size)
}

// sum frees the tail, and returns the hash.
func (k *keptOutput) sum() []byte {
	for len(k.tail.list) > 0 {
		c := k.tail.pop()
		data := c.takeUntrimmed()
		k.hash.Write(data[max(0, len(data)-c.size):])
	}
	return k.hash.Sum(nil)
}
