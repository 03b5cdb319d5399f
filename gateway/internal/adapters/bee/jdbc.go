package bee

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/adapters/bee/wire"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// This file works around the faults of Bee's JDBC driver:
//
//   - It reads the connection at full speed, and drops a statement's rows while BeeDriverRows of them are unread.
//   - It closes the connection when it gets a reply for any open statement but the newest. A statement stays open
//     until its last reply, even if the caller has stopped reading it or the driver's own timeout has passed.
//   - It begins to listen for a request's replies only after it has sent the request, and drops earlier ones.

// answerDriver runs a statement, and sends its whole answer once no newer statement is open. The statement's ID must
// be on c.unanswered.
func (c *connection) answerDriver(ctx context.Context, s wire.Statement, received time.Time) {
	running, stop := context.WithCancel(ctx)
	defer stop()
	var late <-chan time.Time
	if s.Timeout > 0 {
		timeout := time.Duration(min(s.Timeout, int64(wirelimit.FanOutTimeout/time.Second))) * time.Second
		late = time.After(time.Until(received.Add(timeout - BeeDriverTimeoutMargin)))
	}
	answer := &heldAnswer{bytes: c.heldBytes, holder: c.holder, anyLength: c.rowsPerSecond > 0}
	defer answer.release()
	// The query has its own goroutine, because cancelling its job can take longer than the margin.
	var query sync.WaitGroup
	defer query.Wait()
	ended := make(chan error, 1)
	query.Go(func() { ended <- c.execute(running, s, answer.add) })
	var err error
	select {
	case err = <-ended:
	case <-late:
		stop()
		err = fault.New(fault.Timeout, "the statement was cancelled at its timeout, and a shell() in it may have run; raise the query timeout")
	}
	packets := append(answer.close(), c.lastReply(ctx, s.ID, err))

	defer c.unanswered.remove(s.ID)
	_ = backoff.Sleep(ctx, time.Until(received.Add(BeeDriverReplyDelay))) // A connection that is ending does not wait.
	c.sendToDriver(ctx, s.ID, packets)
}

// sendToDriver sends an answer in one write if the driver's queue can hold it, and otherwise at the URL's rate.
func (c *connection) sendToDriver(ctx context.Context, id uint32, packets []wire.Packet) {
	const columnsAndEnd, writesPerSecond = 2, 10
	perWrite := len(packets)
	if len(packets) > BeeDriverRows+columnsAndEnd {
		perWrite = min(max(c.rowsPerSecond/writesPerSecond, 1), BeeDriverRows/4)
	}
	for {
		part := packets[:min(perWrite, len(packets))]
		packets = packets[len(part):]
		c.unanswered.awaitNewest(id)
		if c.write(part...) != nil || len(packets) == 0 {
			return
		}
		if err := backoff.Sleep(ctx, time.Duration(perWrite)*time.Second/time.Duration(c.rowsPerSecond)); err != nil {
			packets = []wire.Packet{c.lastReply(ctx, id, err)}
		}
	}
}

// heldAnswer collects a statement's columns and rows, and charges their bytes to the caller.
type heldAnswer struct {
	bytes  *quota.Counter
	holder quota.Holder
	// anyLength allows more rows than the driver's queue holds.
	anyLength bool

	mu      sync.Mutex // guards the fields below
	packets []wire.Packet
	size    int
	closed  bool
}

func (a *heldAnswer) add(packets ...wire.Packet) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return context.Canceled
	}
	var tooLong error
	// The first packet of an answer has its columns.
	if room := 1 + BeeDriverRows - len(a.packets); !a.anyLength && len(packets) > room {
		packets = packets[:room]
		tooLong = fault.New(fault.LimitExceeded,
			"the result has more than %d rows, which the JDBC driver may drop; use LIMIT, or set rows_per_second in the URL",
			BeeDriverRows)
	}
	size := 0
	for _, packet := range packets {
		size += len(packet.Data)
	}
	if err := a.bytes.Take(a.holder, size); err != nil {
		return err
	}
	a.size += size
	a.packets = append(a.packets, packets...)
	return tooLong
}

// close returns what has been added, and refuses any more.
func (a *heldAnswer) close() []wire.Packet {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = true
	return a.packets
}

// release must follow close.
func (a *heldAnswer) release() { a.bytes.Release(a.holder, a.size) }

// statementStack has the IDs of a connection's unanswered statements, the oldest first.
type statementStack struct {
	mu      sync.Mutex // guards ids
	removed *sync.Cond
	ids     []uint32
}

func newStatementStack() *statementStack {
	s := new(statementStack)
	s.removed = sync.NewCond(&s.mu)
	return s
}

// push adds a statement. A repeated ID goes beside its first use, because the two statements run one after the other,
// and the first must not wait for the second.
func (s *statementStack) push(id uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	at := slices.Index(s.ids, id)
	if at < 0 {
		at = len(s.ids)
	}
	s.ids = slices.Insert(s.ids, at, id)
}

func (s *statementStack) remove(id uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	at := slices.Index(s.ids, id)
	s.ids = slices.Delete(s.ids, at, at+1)
	s.removed.Broadcast()
}

// awaitNewest returns once every newer statement has been answered. Each of those ends at its timeout, or with the
// connection.
func (s *statementStack) awaitNewest(id uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.ids[len(s.ids)-1] != id {
		s.removed.Wait()
	}
}
