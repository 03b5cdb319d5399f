package server

import (
	"runtime"
	"sync"

	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/quota"
)

// TakeReplyBytes counts a large reply of a method against its caller's key, until release is called. It refuses
// the reply if the key has left too much unread.
func TakeReplyBytes(unread *quota.Counter, by access.Principal, method string, size int) (release func(), err error) {
	cost := costs[method]
	holder := holderOf(by, cost)
	if err := unread.Take(holder, size); err != nil {
		if cost.changes {
			return nil, inDoubt(err, "the request was carried out and only its reply was dropped")
		}
		return nil, err
	}
	return sync.OnceFunc(func() { unread.Release(holder, size) }), nil
}

// countUnaryReply is countReply for the only reply of a call. On a Connection, the reply counts until its stream
// closes. That is exact also if gRPC compresses the reply into another buffer, or if the connection breaks.
func (c *call) countUnaryReply(reply any) (_ any, err error) {
	if _, untracked := c.conn.Connection.(unlimited); untracked {
		return c.countReply(reply)
	}
	if size := proto.Size(reply.(proto.Message)); size > SmallRequestBytes {
		c.releaseReply, err = TakeReplyBytes(c.server.admission.replyBytes, c.by, c.method, size)
	}
	return reply, err
}

// countReply returns what to give gRPC for a reply, which is a proto.Message. gRPC keeps a reply until
// its caller reads it, even after the call has ended. So a large reply counts against its key until
// gRPC frees it, and is refused if the key has left too much unread.
func (c *call) countReply(reply any) (any, error) {
	message := reply.(proto.Message)
	size := proto.Size(message)
	if size <= SmallRequestBytes {
		return reply, nil
	}
	release, err := TakeReplyBytes(c.server.admission.replyBytes, c.by, c.method, size)
	if err != nil {
		return nil, err
	}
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
