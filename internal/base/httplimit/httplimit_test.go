package httplimit

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/test/bufconn"

	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	readTime  = 10 * time.Second
	stallTime = time.Minute

	get      = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"
	halfPost = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nab"
)

// rig is a real HTTP server with one connection, through memory.
type rig struct {
	conn     net.Conn
	closed   chan struct{}
	exceeded chan string
}

func send(t *testing.T, request string, handler http.HandlerFunc) *rig {
	r := &rig{closed: make(chan struct{}), exceeded: make(chan string, 10)}
	limits := Limits{Bytes: 100, Read: readTime, Stall: stallTime, Exceeded: func(limit string) { r.exceeded <- limit }}
	listener := bufconn.Listen(4 << 10)
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) { Serve(w, req, limits, handler) }),
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				close(r.closed)
			}
		},
	}
	go server.Serve(timeouts{listener}) //nolint:errcheck // it ends with Close
	r.conn = expect.Must(listener.Dial())
	t.Cleanup(func() { _ = errors.Join(server.Close(), r.conn.Close()) })
	expect.Must(io.WriteString(r.conn, request))
	return r
}

// timeouts passes each connection through net.Pipe, whose deadlines behave as those of TCP do.
type timeouts struct{ net.Listener }

func (l timeouts) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	near, far := net.Pipe()
	go func() { _, _ = io.Copy(far, conn) }()
	go func() { _, _ = io.Copy(conn, far) }()
	return near, nil
}

// wantClosed checks that the server closes the connection after a time, and for which limits.
func (r *rig) wantClosed(t *testing.T, after time.Duration, limits string) {
	t.Helper()
	began := time.Now()
	select {
	case <-r.closed:
	case <-time.After(time.Hour):
	}
	var got []string
	for len(r.exceeded) > 0 {
		got = append(got, <-r.exceeded)
	}
	if took := time.Since(began); took < after || took > after+time.Second || strings.Join(got, " ") != limits {
		t.Errorf("the connection lasted %s and exceeded %q; want %s and %q", took, got, after, limits)
	}
}

func writeForever(w http.ResponseWriter, _ *http.Request) {
	for {
		if _, err := w.Write(make([]byte, 1<<20)); err != nil {
			return
		}
	}
}

func TestABodyThatNeverEndsIsCutWhetherOrNotTheHandlerReadsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reads := func(_ http.ResponseWriter, r *http.Request) { _, _ = io.ReadAll(r.Body) }
		send(t, halfPost, reads).wantClosed(t, readTime, "request_time")
		send(t, halfPost, http.NotFound).wantClosed(t, readTime, "")
	})
}

func TestACallerWhoStopsReadingIsCut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { send(t, get, writeForever).wantClosed(t, stallTime, "stall") })
}

func TestASlowCallerGetsAllOfALongReply(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 1 << 20
		r := send(t, halfPost+"cd", func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.ReadAll(r.Body)
			time.Sleep(time.Hour)
			if r.Context().Err() == nil {
				_, _ = w.Write(make([]byte, size))
			}
		})
		reply, err := http.ReadResponse(bufio.NewReader(r.conn), nil)
		expect.OK(err)
		defer reply.Body.Close()
		for got := 0; got < size; got += pieceBytes {
			time.Sleep(stallTime / 3)
			if _, err := io.CopyN(io.Discard, reply.Body, pieceBytes); err != nil {
				t.Fatalf("after %d bytes: %v", got, err)
			}
		}
	})
}

func TestEndInterruptsAReadAndAWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		revoked := errors.New("revoked")
		endSoon := func(ctx context.Context) { time.AfterFunc(time.Second, func() { End(ctx, revoked) }) }
		send(t, halfPost, func(_ http.ResponseWriter, r *http.Request) {
			endSoon(r.Context())
			if _, err := io.ReadAll(r.Body); !errors.Is(err, revoked) {
				t.Errorf("the read gave %v", err)
			}
		}).wantClosed(t, time.Second, "")
		send(t, get, func(w http.ResponseWriter, r *http.Request) {
			endSoon(r.Context())
			writeForever(w, r)
		}).wantClosed(t, time.Second+endGrace, "")
	})
}
