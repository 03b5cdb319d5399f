package bee

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/adapters/bee/wire"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// faultyDriver is a client with the faults of Bee's JDBC driver:
//
//   - It reads the connection at full speed, queues 1,024 rows of a statement, and drops the others.
//   - It breaks when a reply is for any open statement but the newest. A statement stays open after the caller's
//     timeout, until its last reply.
//   - It begins to listen for a statement's replies only after it has sent the statement.
type faultyDriver struct {
	*caller
	lastID uint32

	mu     sync.Mutex // guards open and broken
	open   []*resultSet
	broken bool
}

type resultSet struct {
	id      uint32
	timeout time.Duration
	rows    chan struct{}
	// hasColumns belongs to the driver's reader. failure is set before rows is closed.
	hasColumns bool
	failure    error
}

var errDriverTimeout = errors.New("the driver's own timeout")

func (r *rig) driver(parameters string) *faultyDriver {
	d := &faultyDriver{caller: r.login(parameters + "&environments=[]")}
	go func() {
		for {
			packet, err := wire.Read(d.conn, 1<<20)
			if err != nil {
				return
			}
			d.receive(expect.Must(wire.ParseReply(packet.Data, wire.Released)))
		}
	}()
	return d
}

func (d *faultyDriver) receive(reply wire.Reply) {
	d.mu.Lock()
	defer d.mu.Unlock()
	at := slices.IndexFunc(d.open, func(s *resultSet) bool { return s.id == reply.ID })
	if at < 0 || d.broken {
		return
	}
	d.broken = at < len(d.open)-1
	switch set := d.open[at]; reply.Kind {
	case wire.Columns:
		set.hasColumns = true
	case wire.Row:
		if set.hasColumns && len(set.rows) < cap(set.rows) {
			set.rows <- struct{}{}
		}
	default:
		if reply.Kind == wire.Failed {
			set.failure = errors.New(reply.Failure.Message)
		}
		close(set.rows)
		d.open = slices.Delete(d.open, at, at+1)
	}
}

func (d *faultyDriver) query(sql string, seconds int64) *resultSet {
	d.lastID++
	set := &resultSet{id: d.lastID, timeout: time.Duration(seconds) * time.Second, rows: make(chan struct{}, 1024)}
	d.send(wire.Statement{ID: set.id, SQL: sql, Timeout: seconds}.Packet())
	time.Sleep(100 * time.Microsecond)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.open = append(d.open, set)
	return set
}

// count reads all rows, and spends perRow on each.
func (s *resultSet) count(perRow time.Duration) (n int, err error) {
	for ; ; n++ {
		select {
		case _, more := <-s.rows:
			if !more {
				return n, s.failure
			}
			time.Sleep(perRow)
		case <-time.After(s.timeout):
			return n, errDriverTimeout
		}
	}
}

func (s *resultSet) expectRows(t *testing.T, want int) {
	t.Helper()
	if n, err := s.count(time.Millisecond); n != want || err != nil {
		t.Errorf("statement %d gave %d rows and %v, want %d rows", s.id, n, err, want)
	}
}

func TestTheDriverGetsAllRowsOrAnError(t *testing.T) {
	inRig(t, func(r *rig) {
		d := r.driver("")
		for _, rows := range []int{0, 1, 1024} {
			d.query(fmt.Sprint("rows ", rows), 5).expectRows(r.t, rows)
		}
		for _, rows := range []int{1025, 50_000} {
			set := d.query(fmt.Sprint("rows ", rows), 5)
			time.Sleep(time.Second)
			if n, err := set.count(0); err == nil || !strings.HasSuffix(err.Error(), "rows_per_second in the URL") {
				r.t.Errorf("%d of %d rows came, and %v", n, rows, err)
			}
		}
	})
}

func TestTheDriverGetsAnyNumberOfRowsAtTheRateInItsURL(t *testing.T) {
	inRig(t, func(r *rig) {
		d, began := r.driver("rows_per_second=1000"), time.Now()
		d.query("rows 20000", 5).expectRows(r.t, 20_000)
		if took := time.Since(began); took > 21*time.Second {
			r.t.Errorf("it took %s", took)
		}
	})
}

func TestOtherClientsGetAllRowsAtOnce(t *testing.T) {
	inRig(t, func(r *rig) {
		c, began := r.login(""), time.Now()
		c.ask(1, "rows 2000")
		c.expect(1, slices.Concat([]wire.Kind{wire.Columns}, slices.Repeat([]wire.Kind{wire.Row}, 2000), []wire.Kind{wire.End})...)
		if took := time.Since(began); took > 0 {
			r.t.Errorf("it took %s", took)
		}
	})
}

func TestTheDriversStatementsRunSideBySideAndTheirRepliesDoNotCollide(t *testing.T) {
	inRig(t, func(r *rig) {
		d, began := r.driver(""), time.Now()
		var sets []*resultSet
		for _, sql := range []string{"quick", "sleep 2s", "sleep 1s", "sleep 2s", "quick"} {
			sets = append(sets, d.query(sql, 5))
		}
		for _, set := range sets {
			set.expectRows(r.t, 1)
		}
		if took := time.Since(began); took > 2100*time.Millisecond {
			r.t.Errorf("they took %s", took)
		}
	})
}

func TestTheDriverMayAskAgainAfterReadingOnlyTheFirstRow(t *testing.T) {
	inRig(t, func(r *rig) {
		d := r.driver("")
		select {
		case <-d.query("sleep 50ms", 5).rows:
		case <-time.After(time.Second):
			r.t.Fatal("no row came")
		}
		d.query("sleep 1s", 5).expectRows(r.t, 1)
	})
}

func TestATimeoutReachesTheDriverBeforeItsOwn(t *testing.T) {
	inRig(t, func(r *rig) {
		d := r.driver("")
		if _, err := d.query("sleep 1h", 1).count(0); err == nil || errors.Is(err, errDriverTimeout) {
			r.t.Errorf("got %v", err)
		}
		d.query("sleep 2s", 5).expectRows(r.t, 1)
	})
}

func TestAnswersThatWaitForTheDriverAreBounded(t *testing.T) {
	inRig(t, func(r *rig) {
		d, holder := r.driver(""), quota.Holder{Tenant: "acme", Key: "good"}
		d.query("rows 1000", 5).expectRows(r.t, 1000)
		expect.OK(r.server.heldBytes.Take(holder, quota.Share(BeeHeldBytes)-1000))
		if n, err := d.query("rows 1000", 5).count(0); err == nil || !strings.Contains(err.Error(), "unsent Bee answers") {
			r.t.Errorf("%d rows came, and %v", n, err)
		}
		d.query("rows 10", 5).expectRows(r.t, 10)
	})
}

func TestAnIDThatTheDriverRepeatsBlocksNoAnswer(t *testing.T) {
	inRig(t, func(r *rig) {
		c := r.login("environments=[]")
		for _, id := range []uint32{1, 2, 1} {
			c.ask(id, "quick")
		}
		for _, id := range []uint32{2, 1, 1} {
			c.expect(id, wire.Columns, wire.Row, wire.End)
		}
	})
}
