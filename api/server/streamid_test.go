package server

import (
	"context"
	"net"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/test/bufconn"

	"github.com/yakgate/yakgate/internal/access"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// streamSpy is a listener of one Connection, whose streams stay open until the test releases them.
type streamSpy struct {
	*bufconn.Listener
	releases chan func()
	expired  chan uint32
}

func (s streamSpy) Accept() (net.Conn, error) {
	conn, err := s.Listener.Accept()
	return spiedConn{Conn: conn, spy: s}, err
}

type spiedConn struct {
	net.Conn
	unlimited
	spy streamSpy
}

func (c spiedConn) AfterStream(_ uint32, release func()) { c.spy.releases <- release }
func (c spiedConn) ExpireStream(id uint32)               { c.spy.expired <- id }

func (r *rig) dialSpy() (streamSpy, *grpc.ClientConn) {
	spy := streamSpy{bufconn.Listen(256 << 10), make(chan func(), 2), make(chan uint32, 2)}
	go r.Serve(spy) //nolint:errcheck // it ends with the server
	return spy, expect.Must(grpc.NewClient("passthrough:spy", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return spy.DialContext(ctx) })))
}

func TestALargeReplyCountsUntilItsStreamClosesAlthoughItIsCompressed(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		spy, conn := r.dialSpy()
		defer conn.Close()
		expect.Must(apiv1.NewOpampServiceClient(conn).GetOpampAgent(r.owner.ctx,
			&apiv1.GetOpampAgentRequest{Name: "large"}, grpc.UseCompressor(gzip.Name)))
		whileOpen := r.admission.replyBytes.Held(r.owner.Holder())
		(<-spy.releases)()
		if after := r.admission.replyBytes.Held(r.owner.Holder()); whileOpen < 2<<20 || after != 0 {
			t.Errorf("%d bytes counted while the stream was open, and %d afterwards", whileOpen, after)
		}
	})
}

func TestRevokingAKeyExpiresTheStreamsWhoseRepliesAreUnread(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		spy, conn := r.dialSpy()
		defer conn.Close()
		viewer := r.viewer()
		for range 2 {
			expect.Must(apiv1.NewAccessServiceClient(conn).WhoAmI(viewer.ctx, new(apiv1.WhoAmIRequest)))
		}
		(<-spy.releases)()
		if held := r.admission.calls.Held(viewer.Holder()); held != 1 {
			t.Errorf("with one stream open, %d calls count", held)
		}
		expect.OK(r.revoke(r.owner, viewer))
		time.Sleep(2 * access.KeyCache)
		if len(spy.expired) != 1 || <-spy.expired != 3 {
			t.Error("only the second stream, whose ID is 3, should have expired")
		}
		(<-spy.releases)()
		r.wantNothingHeld(t, viewer)
	})
}
