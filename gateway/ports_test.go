package gateway

import (
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.opentelemetry.io/otel/metric/noop"

	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// pipeFrom is a connection in memory that has a peer's address.
type pipeFrom struct {
	net.Conn
	host byte
}

func (p pipeFrom) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, p.host)} }

// servePipes serves a handler as the ops port does. The function that it returns sends a request from 192.0.2.host.
func servePipes(t *testing.T, handler http.Handler) func(host byte, request string) net.Conn {
	log := slog.New(slog.DiscardHandler)
	port := expect.Must(listen.NewBudget(1024, noop.Meter{}, log)).Port(listen.Ops)
	s := &Server{config: Config{Logger: log}, ports: map[listen.Kind]*listen.Port{listen.Ops: port}}
	listener := listen.New(new(net.TCPAddr))
	var serving sync.WaitGroup
	serving.Go(func() { expect.OK(s.servePlainHTTP(t.Context(), listen.Ops, listener, handler)) })
	t.Cleanup(serving.Wait)
	return func(host byte, request string) net.Conn {
		ours, theirs := net.Pipe()
		t.Cleanup(func() { _ = ours.Close() })
		listener.Give(pipeFrom{theirs, host})
		expect.Must(io.WriteString(ours, request))
		synctest.Wait()
		return ours
	}
}

const getRequest = "GET / HTTP/1.1\r\nHost: gateway\r\n\r\n"

func TestAReplyThatIsNotReadIsCutAndASlowReaderIsServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 1 << 20
		written := make(chan error, 1)
		send := servePipes(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			written <- expect.Err(w.Write(make([]byte, size)))
		}))
		send(1, getRequest)
		time.Sleep(listen.KeylessStall)
		synctest.Wait()
		if len(written) == 0 || <-written == nil {
			t.Fatal("the reply was not cut")
		}
		slow := send(1, getRequest)
		for len(written) == 0 {
			time.Sleep(listen.KeylessStall / 2)
			expect.Must(slow.Read(make([]byte, 32<<10)))
			synctest.Wait()
		}
		if err := <-written; err != nil {
			t.Errorf("the reply to a slow reader failed: %v", err)
		}
	})
}

func TestABodyThatNeverArrivesEndsItsConnectionAndALongWaitDoesNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		send := servePipes(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodGet {
				time.Sleep(time.Hour)
				if err := r.Context().Err(); err != nil {
					t.Errorf("a long request ended with %v", err)
				}
			}
			w.Header().Set("Connection", "close")
		}))
		for request, within := range map[string]time.Duration{
			"POST / HTTP/1.1\r\nHost: gateway\r\nContent-Length: 100\r\n\r\nx": wirelimit.RequestTime,
			getRequest: time.Hour,
		} {
			conn := send(1, request)
			expect.OK(conn.SetReadDeadline(time.Now().Add(within + time.Second)))
			if _, err := io.ReadAll(conn); err != nil {
				t.Errorf("%q: the connection is still open: %v", request, err)
			}
		}
	})
}

func TestScrapesAreLimitedAndSourcesTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var running, others atomic.Int32
		finish := make(chan struct{})
		defer close(finish)
		send := servePipes(t, limitScrapes(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			running.Add(1)
			if r.RemoteAddr == "192.0.2.2:0" {
				others.Add(1)
			}
			<-finish
		})))
		for range 10 * Scrapes {
			send(1, getRequest)
		}
		send(2, getRequest)
		if n := running.Load(); n != Scrapes {
			t.Errorf("%d scrapes run at once", n)
		}
		time.Sleep(ScrapeSlotTime)
		synctest.Wait()
		if others.Load() != 1 {
			t.Error("another source still waits behind the first one's scrapes")
		}
	})
}
