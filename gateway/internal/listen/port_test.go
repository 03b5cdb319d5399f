package listen

import (
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.opentelemetry.io/otel/metric/noop"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// fakeConn comes from 192.0.2.host, and fills every read.
type fakeConn struct {
	net.Conn
	host   byte
	closed atomic.Bool
}

func (f *fakeConn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, f.host)} }

func (f *fakeConn) Read(p []byte) (int, error) { return len(p), nil }

func (f *fakeConn) Close() error {
	f.closed.Store(true)
	return nil
}

func newBudget(files int, log io.Writer) *Budget {
	return expect.Must(NewBudget(files, noop.Meter{}, slog.New(slog.NewTextHandler(log, nil))))
}

func (p *Port) from(host byte) *Conn {
	c := p.enter(&fakeConn{host: host}, time.Hour)
	c.KeepOpen()
	return c
}

// as makes n connections that try to authenticate, and returns those that succeed. The others are closed.
func (p *Port) as(owner Owner, n int) (conns []*Conn) {
	for range n {
		c := p.from(1)
		if c.Authenticate(owner) == nil {
			conns = append(conns, c)
		} else {
			_ = c.Close()
		}
	}
	return conns
}

func isClosed(c *Conn) bool { return c.Conn.(*fakeConn).closed.Load() }

func wantClosed(t *testing.T, conns []*Conn, want ...int) {
	t.Helper()
	var got []int
	for i, c := range conns {
		if isClosed(c) {
			got = append(got, i)
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("the closed connections are %v, want %v", got, want)
	}
}

func TestAFullPortClosesTheOldestOfTheBusiestSourceAndTimeClosesTheRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		port := newBudget(1024, &log).Port(API)
		port.preAuth.maxConnections = 3
		conns := port.as(Owner{"tenant", "key"}, 1)
		for _, host := range []byte{2, 1, 1, 1} {
			conns = append(conns, port.enter(&fakeConn{host: host}, time.Minute))
		}
		wantClosed(t, conns, 2)
		if !strings.Contains(log.String(), "remote=192.0.2.1") {
			t.Errorf("the log is %q", log.String())
		}
		conns[4].KeepOpen()
		time.Sleep(time.Minute)
		synctest.Wait()
		wantClosed(t, conns, 1, 2, 3)
		port.CloseUnauthenticated()
		wantClosed(t, conns, 1, 2, 3, 4)
	})
}

func TestASourceIsAnAddressOrAnIPv6Network(t *testing.T) {
	for _, c := range []struct {
		a, b string
		same bool
	}{
		{"192.0.2.1:1", "192.0.2.1:2", true},
		{"192.0.2.1:1", "[::ffff:192.0.2.1]:1", true},
		{"192.0.2.1:1", "192.0.2.2:1", false},
		{"[2001:db8:0:1::1]:1", "[2001:db8:0:1:ffff::2]:1", true},
		{"[2001:db8:0:1::1]:1", "[2001:db8:0:2::1]:1", false},
	} {
		if same := Source(c.a) == Source(c.b); same != c.same {
			t.Errorf("%s and %s are one source: %t", c.a, c.b, same)
		}
	}
}

func TestTheKeyWithTheMostConnectionsGivesWayIdleOnesFirst(t *testing.T) {
	port := newBudget(1024, io.Discard).Port(API)
	port.authenticated.maxConnections = 5
	viewer, owner := Owner{"tenant", "viewer"}, Owner{"tenant", "owner"}
	conns := port.as(viewer, 5)
	for _, c := range conns {
		c.BeginUse()
	}
	refused := port.from(1)
	expect.Fault(t, refused.Authenticate(viewer), fault.LimitExceeded, "use fewer connections")
	if refused.Authenticated() || isClosed(refused) {
		t.Error("a refused connection should stay open for its answer, and unauthenticated")
	}
	conns[2].EndUse()
	conns[1].EndUse()
	conns = append(conns, port.as(owner, 1)...)
	wantClosed(t, conns, 2)
	conns[1].BeginUse()
	conns = append(conns, port.as(owner, 1)...)
	wantClosed(t, conns, 2, 4)
	if len(conns) != 7 {
		t.Error("the owner was refused")
	}
}

func TestATenantGainsNoConnectionsByMakingKeys(t *testing.T) {
	port := newBudget(1024, io.Discard).Port(API)
	port.authenticated.maxConnections = 10
	ours := port.as(Owner{"ours", "key"}, 4)
	for i := range 50 {
		port.as(Owner{"theirs", fmt.Sprint(i)}, 1)
	}
	wantClosed(t, ours)
}

// The figures are those of docs/setup/network.md.
func TestEachPortKeepsItsReserveAndAgentsMayUseWhatIsFree(t *testing.T) {
	budget := newBudget(1024, io.Discard)
	agents, api, ops := budget.Port(Agents), budget.Port(API), budget.Port(Ops)
	fill := func(p *Port) int {
		for i := range 1024 {
			for _, c := range p.as(Owner{"tenant", fmt.Sprint(i)}, 1) {
				c.BeginUse()
			}
		}
		return len(p.authenticated.conns)
	}
	for range 1024 {
		ops.from(1)
		api.from(1)
	}
	var dialling []*Conn
	for range 448 {
		dialling = append(dialling, agents.from(1))
	}
	wantClosed(t, dialling)
	if n := fill(agents); n != 784 {
		t.Errorf("beside floods on the other ports, %d agents connected", n)
	}
	if n := fill(api); n != 28 {
		t.Errorf("beside all those agents, the API has %d connections", n)
	}
}

func TestConnectionsNeverUseMoreThanTheBudget(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	budget := newBudget(256, io.Discard)
	var ports []*Port
	for _, kind := range []Kind{Agents, API, Ops, OpAMP, LoongCollector, Bee} {
		ports = append(ports, budget.Port(kind))
	}
	spare, most := budget.spare, 0
	var conns []*Conn
	for range 20_000 {
		port := ports[random.IntN(len(ports))]
		conns = append(conns, port.from(byte(random.IntN(4))))
		switch c := conns[random.IntN(len(conns))]; random.IntN(8) {
		case 0:
			_ = c.Close()
		case 1:
			c.Hold(random.IntN(CallerHeldBytes / 4))
		default:
			_ = c.Authenticate(Owner{fmt.Sprint(random.IntN(3)), fmt.Sprint(random.IntN(3))})
		}
		conns = slices.DeleteFunc(conns, isClosed)
		most = max(most, len(conns))
	}
	if most > budget.files || most < budget.files*9/10 {
		t.Errorf("up to %d connections were open, and the budget is %d", most, budget.files)
	}
	for _, c := range conns {
		_ = c.Close()
	}
	for _, port := range ports {
		for _, p := range []*pool{port.preAuth, port.authenticated} {
			if len(p.conns)+len(p.holders)+len(p.tally.groups)+len(p.tally.members)+p.bytes != 0 || budget.spare != spare {
				t.Errorf("with no connection, %d of %d files are spare, and %s has %+v", budget.spare, spare, port.kind, p)
			}
		}
	}
}

func TestTheSourceWhoseRequestsHoldTheMostMemoryIsClosed(t *testing.T) {
	port := newBudget(1024, io.Discard).Port(API)
	port.preAuth.maxBytes = 100
	conns := []*Conn{port.from(1), port.from(2), port.from(2), port.from(1), port.from(3)}
	expect.OK(conns[4].Authenticate(Owner{"tenant", "key"}))
	for i, size := range []int{40, 20, 35, 5, 1000} {
		expect.Must(conns[i].Read(make([]byte, size)))
	}
	wantClosed(t, conns)
	expect.Must(conns[3].Read(make([]byte, 1)))
	wantClosed(t, conns, 2)
}

// scriptedListener gives its connections in order, and fails for each nil one.
type scriptedListener struct {
	net.Listener
	conns []net.Conn
}

func (l *scriptedListener) Addr() net.Addr { return new(net.TCPAddr) }

func (l *scriptedListener) Accept() (net.Conn, error) {
	if len(l.conns) == 0 {
		return nil, net.ErrClosed
	}
	conn := l.conns[0]
	if l.conns = l.conns[1:]; conn == nil {
		return nil, syscall.EMFILE
	}
	return conn, nil
}

func TestAFailedAcceptFreesAFileIsLoggedOnceAndEndsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		silent, later := &fakeConn{host: 1}, &fakeConn{host: 2}
		var log strings.Builder
		served := make(chan net.Conn, 2)
		listener := &scriptedListener{conns: []net.Conn{silent, nil, nil, nil, later}}
		newBudget(1024, &log).Port(API).Accept(listener, time.Hour, func(conn *Conn) {
			time.Sleep(time.Minute)
			conn.KeepOpen()
			served <- conn
		})
		if len(served) != 2 || !silent.closed.Load() || later.closed.Load() {
			t.Errorf("%d were served; closed: the silent one %t, the later one %t",
				len(served), silent.closed.Load(), later.closed.Load())
		}
		if strings.Count(log.String(), "cannot accept") != 1 {
			t.Errorf("the log is %q", log.String())
		}
	})
}
