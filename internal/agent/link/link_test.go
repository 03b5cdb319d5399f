package link

import (
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"testing"
	"time"
)

func TestGRPCGoesFirstAgainOnceTheFallbackHasRunOut(t *testing.T) {
	offered := make(chan string, 2)
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{
		MinVersion: tls.VersionTLS13,
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			offered <- hello.SupportedProtos[0]
			return nil, errors.ErrUnsupported
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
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
