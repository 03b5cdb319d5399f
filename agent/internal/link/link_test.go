package link

import (
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// refusing is a server that fails each handshake, and tells what was offered.
func refusing(t *testing.T, config *tls.Config, failure error) (listener net.Listener, offered chan string) {
	offered = make(chan string, 2)
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{
		MinVersion: tls.VersionTLS13,
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			offered <- hello.SupportedProtos[0]
			return config, failure
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			}
			_, _ = conn.Read(make([]byte, 1)) // runs the handshake
			_ = conn.Close()
		}
	}()
	return listener, offered
}

func TestABusyGatewayIsNotTriedOnAnotherTransport(t *testing.T) {
	listener, offered := refusing(t, nil, errors.New("too many handshakes"))
	d := &Dialer{Proxy: ProxyFrom(func(string) string { return "" }), Now: time.Now}
	if _, _, err := d.Enroll(t.Context(), listener.Addr().String(), nil); len(offered) != 1 || fault.From(err).RetryAfter() == 0 {
		t.Errorf("%d handshakes gave %v", len(offered), err)
	}
}

func TestGRPCGoesFirstAgainOnceTheFallbackHasRunOut(t *testing.T) {
	listener, offered := refusing(t, &tls.Config{MinVersion: tls.VersionTLS13, NextProtos: []string{"smtp"}}, nil)
	for left, want := range map[time.Duration][]string{time.Hour: {WebSocket, GRPC}, -time.Second: {GRPC, WebSocket}} {
		d := &Dialer{Proxy: ProxyFrom(func(string) string { return "" }), Now: time.Now, retryGRPC: time.Now().Add(left)}
		if _, _, err := d.Enroll(t.Context(), listener.Addr().String(), nil); err == nil {
			t.Fatal("enrolled with no gateway")
		}
		if got := []string{<-offered, <-offered}; !slices.Equal(got, want) {
			t.Errorf("with %s of the fallback left it tried %v, want %v", left, got, want)
		}
	}
}

func TestTheAPIsPortIsRecognisedOnBothTransports(t *testing.T) {
	c := &Conn{address: "localhost:7444"}
	for _, err := range []error{
		grpcError(c, status.Error(codes.Unimplemented, "unknown service yakpanel.agent.v1.AgentService")),
		httpError(c, &http.Response{StatusCode: http.StatusNotFound, Header: http.Header{"Content-Type": {"application/json"}}}),
	} {
		if !strings.Contains(err.Error(), "probably the port of the gateway's API") || !fault.IsRetryable(err) {
			t.Error(err)
		}
	}
}
