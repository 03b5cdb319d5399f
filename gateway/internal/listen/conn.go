package listen

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/sendqueue"
)

// stallChunk is the most that is written under one stall timer, so that a slow reader is not taken for a stalled one.
const stallChunk = 32 << 10

var errClosed = fault.Retry(fault.Unavailable, "the connection has been closed; connect again")

// Conn is a connection that a Port has accepted. It counts against the port until it is closed.
// Until it authenticates, every byte that it sends counts as memory that it holds, and it must
// keep reading what it is sent.
//
// Authenticate, Meter, Hold, WhileOpen and Reclaim do nothing on a nil Conn, so a handler also works without a Port.
type Conn struct {
	net.Conn
	port *Port
	// open ends when the connection is closed.
	open          context.Context
	markClosed    context.CancelFunc
	closing       atomic.Bool
	authenticated atomic.Bool
	// calls is how many calls are open, and lastUse is the Budget's clock when one last ended.
	calls   atomic.Int32
	lastUse atomic.Int64
	// bytes is the memory that the connection holds. It changes only under Budget.mu.
	bytes atomic.Int64

	// Budget.mu guards the fields below. pool is nil once the connection is being closed.
	pool    *pool
	holding holding
	arrival int64
	timeout *time.Timer
}

// KeepOpen cancels the timeout that was given to Accept. The connection stays among the unauthenticated
// ones, so it is still closed when the port needs the room.
func (c *Conn) KeepOpen() {
	c.port.budget.mu.Lock()
	defer c.port.budget.mu.Unlock()
	c.stopTimeout()
}

func (c *Conn) stopTimeout() {
	if c.timeout != nil {
		c.timeout.Stop()
		c.timeout = nil
	}
}

// Authenticated reports whether Authenticate has succeeded.
func (c *Conn) Authenticated() bool { return c.authenticated.Load() }

// Authenticate moves the connection to the port's authenticated ones, and charges it to owner. The
// first owner stays. If the port is full, a connection of the owner that has the most is closed. If
// that would be this one, Authenticate returns an error instead, and the connection stays unauthenticated.
func (c *Conn) Authenticate(owner Owner) error {
	if c == nil || c.Authenticated() {
		return nil
	}
	victim, err := c.promote(owner)
	if victim == c {
		c.port.report(c, dropFull)
	} else if victim != nil {
		victim.drop(dropFull)
	}
	return err
}

// promote does the part of Authenticate that needs the lock. It returns the connection that has to give way, if any.
func (c *Conn) promote(owner Owner) (victim *Conn, err error) {
	b, from, to := c.port.budget, c.port.preAuth, c.port.authenticated
	b.mu.Lock()
	defer b.mu.Unlock()
	switch c.pool {
	case nil:
		return nil, errClosed
	case to:
		return nil, nil
	}
	source, bytes := c.holding.owner, int(c.bytes.Load())
	from.remove(c)
	to.add(c, owner)
	if to.overfull() {
		victim = b.unauthenticatedBorrower(to)
		if victim == nil {
			victim = to.leastNeeded(c)
		}
	}
	if victim == c {
		to.remove(c)
		from.add(c, source)
		from.setBytes(c, bytes)
		return c, fault.New(fault.LimitExceeded,
			"the gateway has %d connections in use on this port, which is all that it may have; "+
				"use fewer connections, or raise the gateway's limit on open files", len(to.conns)).After(time.Second)
	}
	if victim != nil {
		victim.leave()
	}
	c.stopTimeout()
	c.authenticated.Store(true)
	return victim, nil
}

// WhileOpen returns a context that also ends when the connection is closed. Use it for a long wait, because
// net/http does not end a request's context while the peer has sent bytes that are unread.
func (c *Conn) WhileOpen(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	if c == nil {
		return ctx, cancel
	}
	stop := context.AfterFunc(c.open, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

// BeginUse marks the connection as in use until EndUse. A full port closes idle connections first.
func (c *Conn) BeginUse() { c.calls.Add(1) }

// EndUse undoes one BeginUse.
func (c *Conn) EndUse() {
	c.lastUse.Store(c.port.budget.clock.Add(1))
	c.calls.Add(-1)
}

// Hold sets how much memory the connection's unfinished requests hold. If the port's total is then
// too high, the connections that hold the most are closed. This one may be among them.
func (c *Conn) Hold(bytes int) {
	if c != nil && c.bytes.Load() != int64(bytes) {
		c.changeBytes(func(int) int { return bytes })
	}
}

func (c *Conn) changeBytes(change func(held int) int) {
	var victims []*Conn
	c.port.budget.mu.Lock()
	if p := c.pool; p != nil {
		p.setBytes(c, change(int(c.bytes.Load())))
		for p.bytes > p.maxBytes {
			victim := p.largestHolder()
			victim.leave()
			victims = append(victims, victim)
		}
	}
	c.port.budget.mu.Unlock()
	for _, victim := range victims {
		victim.drop(dropMemory)
	}
}

// Meter returns a reader that adds all that it reads to the memory that the connection holds. Use it
// for a message that is read whole. Call Hold(0) when the message is no longer needed.
func (c *Conn) Meter(r io.Reader) io.Reader {
	if c == nil {
		return r
	}
	return meter{c, r}
}

type meter struct {
	conn *Conn
	from io.Reader
}

func (m meter) Read(p []byte) (int, error) {
	n, err := m.from.Read(p)
	if n > 0 {
		m.conn.changeBytes(func(held int) int { return held + n })
	}
	return n, err
}

func (c *Conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 && !c.Authenticated() {
		c.changeBytes(func(held int) int { return held + n })
	}
	return n, err
}

// Write uses a timer for the stall limit, because the deadlines belong to the server that reads the connection.
func (c *Conn) Write(p []byte) (written int, err error) {
	if c.Authenticated() {
		return c.send(p)
	}
	for chunk := range slices.Chunk(p, stallChunk) {
		stalled := time.AfterFunc(KeylessStall, func() { c.drop(dropStalled) })
		n, err := c.send(chunk)
		stalled.Stop()
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

// send notices a write that stalls until the deadline that its server has set. The server then closes the connection.
func (c *Conn) send(p []byte) (int, error) {
	began := time.Now()
	n, err := c.Conn.Write(p)
	if errors.Is(err, os.ErrDeadlineExceeded) && time.Since(began) >= StalledWrite {
		c.resetOnClose()
	}
	return n, err
}

// resetOnClose makes a close discard what the peer has not taken. After a normal close the kernel keeps
// those bytes, which can be megabytes, in a socket that no longer counts against the port.
func (c *Conn) resetOnClose() {
	if tcp, ok := c.Conn.(interface{ SetLinger(seconds int) error }); ok {
		_ = tcp.SetLinger(0) // It fails only if the connection is closed.
	}
}

// BeginDownload keeps what the kernel queues for the peer near DownloadUnsentBytes. It does nothing if c is nil.
func (c *Conn) BeginDownload() {
	if c == nil {
		return
	}
	if conn, ok := c.Conn.(syscall.Conn); ok {
		if socket, err := conn.SyscallConn(); err == nil {
			_ = sendqueue.Limit(socket, DownloadUnsentBytes) // It fails only if the connection is closed.
		}
	}
}

// CloseWrite lets a server end its reply before it closes, as it can on a TCP connection.
func (c *Conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// Close frees all that the connection holds of its port. It may be called again.
func (c *Conn) Close() error {
	c.release()
	return c.Conn.Close()
}

// Reclaim closes the connection because its owner holds more than its share of something. It logs and counts that.
func (c *Conn) Reclaim() {
	if c != nil {
		c.drop(dropShare)
	}
}

func (c *Conn) drop(reason dropReason) {
	if c.release() {
		c.port.report(c, reason)
	}
	if reason != dropTimeout { // The reply to an enrolment or a refusal may still be on its way.
		c.resetOnClose()
	}
	_ = c.Conn.Close() // Its server sees the next read or write fail.
}

// release takes the connection out of its pool. It returns true for its first call.
func (c *Conn) release() bool {
	if c.closing.Swap(true) {
		return false
	}
	c.markClosed()
	c.port.budget.mu.Lock()
	defer c.port.budget.mu.Unlock()
	c.leave()
	return true
}

// leave takes the connection out of its pool, if it is in one. The caller holds Budget.mu.
func (c *Conn) leave() {
	c.stopTimeout()
	if c.pool != nil {
		c.pool.remove(c)
	}
}
