package listen

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http2"

	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// maxFrameBytes is the largest frame that gRPC accepts.
const maxFrameBytes = 16 << 10

// GRPCConn is a connection to the API's gRPC server. It follows the HTTP/2 frames to learn which streams
// are open, which gRPC does not tell.
//
// gRPC has one limit on streams and one on a message's size for the whole server, and both must be high
// for callers with keys. gRPC also keeps a stream after its handler has returned, for as long as the
// peer does not take the reply. So until a key is accepted, GRPCConn limits the number of open streams, and
// charges their memory to the connection. With or without a key, it tells the server when a stream has closed.
type GRPCConn struct {
	net.Conn
	raw *Conn
	// room wakes the reader when a stream ends or a key is accepted.
	room notify.Signal
	// reads is how many public methods are waiting for a request. It changes only under mu.
	reads  atomic.Int32
	unread unreadStreams

	mu      sync.Mutex // guards the fields below; it is taken before unread.mu and Budget.mu
	in, out frameScanner
	// streams has the memory of each open stream. That memory is charged only until a key is accepted.
	streams    map[uint32]int
	lastStream uint32
	closed     bool
	// unsent is the size of the replies of public methods that the peer has not taken.
	unsent int
	// received is how many bytes have arrived since reads was last zero.
	received int
	// compressed is how many of the reads are of a compressed request.
	compressed int
}

// NewGRPCConn wraps secured, which is TLS over raw.
func NewGRPCConn(secured net.Conn, raw *Conn) *GRPCConn {
	return &GRPCConn{
		Conn: secured, raw: raw, room: notify.New(),
		in: frameScanner{skip: len(http2.ClientPreface)}, streams: map[uint32]int{},
		unread: unreadStreams{conn: raw, releases: map[uint32]func(){}},
	}
}

func (c *GRPCConn) Read(p []byte) (int, error) {
	next, err := c.awaitRoom()
	if err != nil {
		return 0, err
	}
	if next > 0 {
		p = p[:min(len(p), next)]
	}
	n, err := c.Conn.Read(p)
	c.update(func() {
		c.received += n
		c.in.scan(p[:n], c.frameReceived)
	})
	return n, err
}

// awaitRoom waits while a connection without a key has too many streams. It returns how much may be
// read without passing the header of another frame, or 0 if a key has been accepted.
func (c *GRPCConn) awaitRoom() (next int, err error) {
	var stalled <-chan time.Time
	for !c.raw.Authenticated() {
		c.mu.Lock()
		open, next := len(c.streams), c.in.next()
		c.mu.Unlock()
		if open <= KeylessStreams {
			return next, nil
		}
		if stalled == nil {
			stalled = time.After(KeylessStall)
		}
		select {
		case <-c.room:
		case <-c.raw.open.Done():
			return 0, net.ErrClosed
		case <-stalled:
			c.raw.drop(dropStalled)
		}
	}
	return 0, nil
}

// Write follows the frames before it sends them, so a call no longer counts when the peer learns that it has ended.
func (c *GRPCConn) Write(p []byte) (int, error) {
	c.update(func() { c.out.scan(p, c.frameSent) })
	return c.Conn.Write(p)
}

// Close closes the connection, and with it every stream.
func (c *GRPCConn) Close() error {
	c.mu.Lock()
	c.closed = true
	c.mu.Unlock()
	c.unread.removeAll()
	return c.Conn.Close()
}

func (c *GRPCConn) frameReceived(h http2.FrameHeader) {
	switch _, open := c.streams[h.StreamID]; {
	case h.Type == http2.FrameHeaders && h.StreamID <= c.lastStream,
		h.Type == http2.FrameWindowUpdate && h.StreamID > c.lastStream:
		// gRPC answers a malformed frame by resetting its stream, but still accepts that ID and lower ones for new
		// calls. Such a call would look closed here. No gRPC client sends these frames, because requests have no
		// trailers, and HTTP/2 forbids a window update for a stream that has not been opened.
		c.raw.drop(dropProtocol)
	case h.Type == http2.FrameHeaders:
		c.lastStream = h.StreamID
		c.streams[h.StreamID] = wirelimit.HeaderBytes // A few compressed bytes can stand for this much.
	case h.Type == http2.FrameData && open:
		c.streams[h.StreamID] += min(int(h.Length), maxFrameBytes)
	case h.Type == http2.FrameRSTStream:
		c.endStream(h.StreamID)
	}
}

func (c *GRPCConn) frameSent(h http2.FrameHeader) {
	if h.Type == http2.FrameData || h.Type == http2.FrameHeaders {
		c.unread.noteProgress()
	}
	switch {
	case h.Type == http2.FrameData:
		c.unsent = max(c.unsent-int(h.Length), 0)
	case h.Type == http2.FrameRSTStream, h.Type == http2.FrameHeaders && h.Flags.Has(http2.FlagHeadersEndStream):
		c.endStream(h.StreamID)
	}
}

func (c *GRPCConn) endStream(id uint32) {
	delete(c.streams, id)
	c.unread.remove(id)
	if len(c.streams) == 0 {
		c.unsent = 0
	}
	c.room.Notify()
}

// update runs change under the lock, and then charges the connection for what it holds.
func (c *GRPCConn) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
	reads := int(c.reads.Load())
	if reads == 0 {
		c.received = 0
	}
	held := c.compressed * wirelimit.RequestBytes
	if c.raw.Authenticated() {
		// The bytes may belong to any call, so this is an upper bound.
		held += min(c.received, reads*wirelimit.RequestBytes)
	} else {
		held += c.unsent
		for _, bytes := range c.streams {
			held += bytes
		}
	}
	c.raw.Hold(held)
}

// BeginCall records that a key was accepted for a call. If it succeeds, EndCall must follow.
func (c *GRPCConn) BeginCall(tenantID, keyID string) error {
	c.raw.BeginUse()
	if c.raw.Authenticated() {
		return nil
	}
	if err := c.raw.Authenticate(Owner{tenantID, keyID}); err != nil {
		c.raw.EndUse()
		return err
	}
	c.update(func() {}) // The streams are now charged to their keys.
	c.room.Notify()
	return nil
}

// EndCall records the end of a call that had a key.
func (c *GRPCConn) EndCall() { c.raw.EndUse() }

// AfterStream records that the handler of a stream has returned, and calls release once the stream has closed.
// release must not use the connection.
func (c *GRPCConn) AfterStream(id uint32, release func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.isOpen(id) {
		c.unread.add(id, release)
	} else {
		release()
	}
}

// ExpireStream drops the connection if the stream is still open after wirelimit.StreamStall, whatever else
// the peer reads meanwhile.
func (c *GRPCConn) ExpireStream(id uint32) {
	time.AfterFunc(wirelimit.StreamStall, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.isOpen(id) {
			c.raw.drop(dropStalled)
		}
	})
}

func (c *GRPCConn) isOpen(id uint32) bool {
	_, open := c.streams[id]
	return open && !c.closed
}

// BeginPublicRead records that a public method waits for a request, until end is called.
func (c *GRPCConn) BeginPublicRead(compressed bool) (end func()) {
	count := func(change int) {
		c.update(func() {
			c.reads.Add(int32(change))
			if compressed {
				c.compressed += change
			}
		})
	}
	count(1)
	return func() { count(-1) }
}

// QueuePublicReply records that a public method is about to send a reply of this size.
func (c *GRPCConn) QueuePublicReply(bytes int) {
	c.update(func() {
		if len(c.streams) > 0 {
			c.unsent += bytes
		}
	})
}
