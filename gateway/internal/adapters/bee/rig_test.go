package bee

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.opentelemetry.io/otel/metric/noop"

	"github.com/yakgate/yakgate/gateway/internal/adapters/bee/wire"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// rig is a Server in made-up time, whose callers reach it through pipes. Keys that
// begin with "good" work. A statement's one row is its own text, and one that begins
// with "wait" then stays open until release is closed. "rows N" has that row N times, and
// "sleep DURATION" ends that long after its row, or fails at its timeout.
type rig struct {
	t        *testing.T
	server   *Server
	listener *listen.Listener
	stop     func()
	release  chan struct{}

	revoked        atomic.Bool
	checks, queued atomic.Int32
	timeout        atomic.Int32
}

// cancelTime is how long the rig takes to end a "sleep" that has run out of time.
const cancelTime = 500 * time.Millisecond

func inRig(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, listener: listen.New(new(net.TCPAddr)), release: make(chan struct{})}
		log := slog.New(slog.DiscardHandler)
		r.server = New(Config{
			Keys: r, Queries: r, Authorize: func(access.Principal) error { return nil },
			Port: expect.Must(listen.NewBudget(1<<20, noop.Meter{}, log)).Port(listen.Bee), Logger: log,
		})
		ctx, cancel := context.WithCancel(t.Context())
		var serving sync.WaitGroup
		serving.Go(func() { _ = r.server.Serve(ctx, r.listener) })
		r.stop = cancel
		defer serving.Wait()
		defer cancel()
		test(r)
	})
}

func (r *rig) Authenticate(ctx context.Context, apiKey, _ string) (access.Principal, error) {
	if r.checks.Add(1); !strings.HasPrefix(apiKey, "good") {
		return access.Principal{}, fault.New(fault.Unauthorized, "unknown key")
	}
	return r.Principal(ctx, "acme", apiKey)
}

func (r *rig) Principal(_ context.Context, tenantID, keyID string) (access.Principal, error) {
	if r.revoked.Load() {
		return access.Principal{}, fault.New(fault.Unauthorized, "revoked")
	}
	return access.Principal{TenantID: tenantID, KeyID: keyID}, nil
}

func (r *rig) ServerID(_ context.Context, _ access.Principal, name string) (string, error) {
	return name, nil
}

func (r *rig) QueryAsBee(ctx context.Context, _ access.Principal, req *apiv1.QueryRequest, _ map[string]string, send func(*apiv1.QueryResponse) error) error {
	r.queued.Add(1)
	r.timeout.Store(req.GetTimeoutSec())
	row := &apiv1.QueryRow{Values: []*apiv1.QueryValue{{}, {Value: &apiv1.QueryValue_Text{Text: req.GetSql()}}}}
	count := 1
	_, _ = fmt.Sscanf(req.GetSql(), "rows %d", &count)
	if err := errors.Join(
		send(&apiv1.QueryResponse{Part: &apiv1.QueryResponse_Columns{Columns: &apiv1.QueryColumns{Columns: []*apiv1.QueryColumn{{Name: "agent"}, {Name: "sql"}}}}}),
		send(&apiv1.QueryResponse{Part: &apiv1.QueryResponse_Rows{Rows: &apiv1.QueryRows{Rows: slices.Repeat([]*apiv1.QueryRow{row}, count)}}}),
	); err != nil {
		return err
	}
	if text, found := strings.CutPrefix(req.GetSql(), "sleep "); found {
		needed, allowed := expect.Must(time.ParseDuration(text)), time.Duration(req.GetTimeoutSec())*time.Second
		if backoff.Sleep(ctx, min(needed, allowed+time.Millisecond)) != nil || needed > allowed {
			time.Sleep(cancelTime)
			return fault.New(fault.Timeout, "too slow")
		}
	}
	if strings.HasPrefix(req.GetSql(), "wait") {
		select {
		case <-r.release:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return send(&apiv1.QueryResponse{Part: &apiv1.QueryResponse_Host{Host: new(apiv1.QueryHost)}})
}

type caller struct {
	t       *testing.T
	conn    net.Conn
	dialect wire.Dialect
	out     chan []byte
}

type fromAddress struct {
	net.Conn
	ip string
}

func (f fromAddress) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(f.ip), Port: 1} }

func (r *rig) dial(ip string) *caller {
	ours, theirs := net.Pipe()
	c := &caller{t: r.t, conn: ours, out: make(chan []byte, 1000)}
	go func() { // a pipe has no buffer
		for data := range c.out {
			_, _ = ours.Write(data)
		}
	}()
	r.t.Cleanup(func() { _ = ours.Close(); close(c.out) })
	r.listener.Give(fromAddress{theirs, ip})
	return c
}

func (r *rig) login(parameters string) *caller {
	r.t.Helper()
	c := r.dial("192.0.2.1")
	if answer := c.connect("agent://u:good@web-1?" + parameters); answer.Refused {
		r.t.Fatal(answer.Failure)
	}
	if parameters == "dialect=spec" {
		c.dialect = wire.Spec
	}
	return c
}

func (c *caller) send(p wire.Packet) { c.out <- p.Append(nil) }

func (c *caller) ask(id uint32, sql string) { c.send(wire.Statement{ID: id, SQL: sql}.Packet()) }

func (c *caller) read(want wire.Command) []byte {
	c.t.Helper()
	p, err := wire.Read(c.conn, 1<<20)
	if err != nil || p.Command != want {
		c.t.Fatalf("got %v and %v, want the command %d", p, err, want)
	}
	return p.Data
}

func (c *caller) connect(url string) wire.Connected {
	c.t.Helper()
	c.send(wire.Connect{URL: url}.Packet())
	return c.connected()
}

func (c *caller) connected() wire.Connected {
	c.t.Helper()
	answer, err := wire.ParseConnected(c.read(wire.CmdConnected))
	if err != nil {
		c.t.Fatal(err)
	}
	return answer
}

// expect reads a reply of each kind, all with one ID, and returns the last.
func (c *caller) expect(id uint32, kinds ...wire.Kind) (reply wire.Reply) {
	c.t.Helper()
	for _, kind := range kinds {
		var err error
		if reply, err = wire.ParseReply(c.read(wire.CmdReply), c.dialect); err != nil || reply.ID != id || reply.Kind != kind {
			c.t.Fatalf("got %+v and %v, want the kind %d for %d", reply, err, kind, id)
		}
	}
	return reply
}

func (c *caller) expectFailure(id uint32, code fault.Code, words string) {
	c.t.Helper()
	if f := c.expect(id, wire.Failed).Failure; f.Code != int32(code) || !strings.Contains(f.Message, words) {
		c.t.Fatalf("got %v, want %s with %q", f, code, words)
	}
}

func (c *caller) expectClose() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.conn); len(rest) > 0 || err != nil {
		c.t.Fatalf("got %x and %v, want a close", rest, err)
	}
}
