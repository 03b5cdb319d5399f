package server

import (
	"runtime"
	"sync"

	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"
)

// countReply returns what to give gRPC for a reply, which is a proto.Message. gRPC keeps a reply until
// its caller reads it, even after the call has ended. So a large reply counts against its key until
// gRPC frees it, and is refused if the key has left too much unread.
func (c *call) countReply(reply any) (any, error) {
	message := reply.(proto.Message)
	size := proto.Size(message)
	if size <= SmallRequestBytes {
		return reply, nil
	}
	counter, holder := c.ticket.admission.replyBytes, c.ticket.holder
	if err := counter.Take(holder, size); err != nil {
		if c.cost.changes {
			return nil, inDoubt(err, "the request was carried out and only its reply was dropped")
		}
		return nil, err
	}
	release := sync.OnceFunc(func() { counter.Release(holder, size) })
	counted := &countedReply{message: message, release: release}
	// When a connection breaks, gRPC leaves its unsent buffers to the garbage collector.
	runtime.AddCleanup(counted, func(release func()) { release() }, release)
	return counted, nil
}

// countedReply is a reply that counts against its key. It is also the pool of the buffer that holds
// the encoded reply, because gRPC returns a buffer to its pool when it has sent or dropped the buffer.
type countedReply struct {
	message proto.Message
	release func()
}

func (*countedReply) Get(length int) *[]byte { return new(make([]byte, length)) }

func (r *countedReply) Put(*[]byte) { r.release() }

// replyCodec is gRPC's codec for protobuf, which also encodes a countedReply.
type replyCodec struct{ encoding.CodecV2 }

func newReplyCodec() replyCodec { return replyCodec{encoding.GetCodecV2(protocodec.Name)} }

func (c replyCodec) Marshal(v any) (mem.BufferSlice, error) {
	counted, ok := v.(*countedReply)
	if !ok {
		return c.CodecV2.Marshal(v)
	}
	data, err := proto.Marshal(counted.message)
	counted.message = nil // The buffer keeps counted alive, and must not keep the message too.
	if err != nil {
		counted.release()
		return nil, err
	}
	return mem.BufferSlice{mem.NewBuffer(&data, counted)}, nil
}
