package overload

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strconv"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/internal/base/quota"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// nonReader is a gRPC caller whose flow-control window is 0. It gets headers and refusals, but no reply.
type nonReader struct {
	net.Conn
	frames *http2.Framer
	nextID uint32
}

func (d dialer) nonReader() *nonReader {
	config := d.tls.Clone()
	config.NextProtos = []string{"h2"}
	conn := expect.Must((&tls.Dialer{Config: config}).DialContext(d.Context(), "tcp", d.APIAddr))
	d.t.Cleanup(func() { _ = conn.Close() })
	expect.OK(conn.SetDeadline(time.Now().Add(2 * time.Minute)))
	r := &nonReader{Conn: conn, frames: http2.NewFramer(conn, conn), nextID: 1}
	r.frames.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	expect.Must(io.WriteString(conn, http2.ClientPreface))
	expect.OK(r.frames.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize}))
	return r
}

// call sends an empty request, and returns the code of its refusal, or OK once the gateway has a reply for it.
func (r *nonReader) call(method, key string) codes.Code {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for _, field := range [][2]string{
		{":method", "POST"}, {":path", method}, {":authority", "localhost"},
		{"content-type", "application/grpc"}, {"authorization", "Bearer " + key},
	} {
		expect.OK(encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1], Sensitive: true}))
	}
	id := r.nextID
	r.nextID += 2
	expect.OK(errors.Join(
		r.frames.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: block.Bytes(), EndHeaders: true}),
		r.frames.WriteData(id, true, make([]byte, 5))))
	for {
		headers, ok := expect.Must(r.frames.ReadFrame()).(*http2.MetaHeadersFrame)
		if !ok || headers.StreamID != id {
			continue
		}
		for _, field := range headers.Fields {
			if field.Name == "grpc-status" {
				return codes.Code(expect.Must(strconv.Atoi(field.Value)))
			}
		}
		return codes.OK
	}
}

func TestACallCountsUntilItsCallerHasReadTheReply(t *testing.T) {
	t.Parallel()
	d := newDialer(t)
	viewer := expect.Must(d.Client.Access.CreateKey(d.Context(),
		&apiv1.CreateKeyRequest{Name: "viewer", Role: apiv1.Role_ROLE_VIEWER})).GetSecret()
	caller, reader := d.nonReader(), d.grpc()
	fill := func(method string, limit int) {
		for i := range limit {
			if code := caller.call(method, viewer); code != codes.OK {
				t.Fatalf("after %d calls, %s gave %s", i, method, code)
			}
		}
		if code := caller.call(method, viewer); code != codes.ResourceExhausted {
			t.Errorf("with %d replies unread, %s gave %s", limit, method, code)
		}
	}
	fill(apiv1.AccessService_WhoAmI_FullMethodName, quota.Share(server.CallsInFlight))
	fill(healthpb.Health_Check_FullMethodName, server.PublicCalls)
	wantRetryLater(t, d.whoAmI(reader, viewer), "calls in flight")
	must(t, d.whoAmI(reader, d.ownerKey))
	must(t, caller.Close())
	testbed.Eventually(t, "the key to be served again", func() bool { return d.whoAmI(reader, viewer) == nil })
}
