package listen

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// withKeyedCalls runs a test on a connection with a key, whose streams 1, 3 and 5 are open.
func withKeyedCalls(t *testing.T, test func(t *testing.T, r *grpcRig, replies *http2.Framer)) {
	synctest.Test(t, func(t *testing.T) {
		r := newGRPCRig(t, 3)
		expect.OK(r.BeginCall("tenant", "key"))
		r.want(t, 3, 0)
		test(t, r, http2.NewFramer(r, nil))
	})
}

func (r *grpcRig) wantOpenAfter(t *testing.T, wait time.Duration, want bool) {
	t.Helper()
	time.Sleep(wait)
	synctest.Wait()
	if open := r.raw.open.Err() == nil; open != want {
		t.Fatalf("the connection is open: %t", open)
	}
}

func TestACallIsReleasedOnceWhenItsStreamOrItsConnectionCloses(t *testing.T) {
	withKeyedCalls(t, func(t *testing.T, r *grpcRig, replies *http2.Framer) {
		released := make(chan uint32, 10)
		after := func(id uint32) { r.AfterStream(id, func() { released <- id }) }
		want := func(ids ...uint32) {
			t.Helper()
			synctest.Wait()
			var got []uint32
			for len(released) > 0 {
				got = append(got, <-released)
			}
			if !slices.Equal(got, ids) {
				t.Errorf("the streams %v were released, want %v", got, ids)
			}
		}
		after(1)
		after(3)
		after(5)
		want()
		expect.OK(replies.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, EndStream: true, EndHeaders: true}))
		want(1)
		expect.OK(http2.NewFramer(r.peer, nil).WriteRSTStream(3, http2.ErrCodeCancel))
		want(3)
		after(3)
		want(3)
		expect.OK(r.Close())
		want(5)
		after(5)
		want(5)
	})
}

func TestAConnectionIsDroppedOnlyWhileItReadsNothingAndHasAnUnreadReply(t *testing.T) {
	withKeyedCalls(t, func(t *testing.T, r *grpcRig, replies *http2.Framer) {
		r.AfterStream(1, func() {})
		expect.OK(replies.WriteRSTStream(1, http2.ErrCodeCancel))
		r.wantOpenAfter(t, time.Hour, true)
		r.AfterStream(3, func() {})
		r.wantOpenAfter(t, time.Hour, true) // A call is still under way.
		r.EndCall()
		for _, id := range []uint32{3, 3, 5, 5} {
			r.wantOpenAfter(t, wirelimit.StreamStall-time.Second, true)
			expect.OK(replies.WriteData(id, false, []byte("x")))
		}
		r.wantOpenAfter(t, wirelimit.StreamStall-time.Second, true)
		expect.OK(replies.WritePing(true, [8]byte{}))
		r.wantOpenAfter(t, time.Second, false)
	})
}

func TestAnExpiredStreamMustCloseAlthoughThePeerReads(t *testing.T) {
	withKeyedCalls(t, func(t *testing.T, r *grpcRig, replies *http2.Framer) {
		r.ExpireStream(1)
		expect.OK(replies.WriteRSTStream(1, http2.ErrCodeCancel))
		r.wantOpenAfter(t, time.Hour, true)
		r.ExpireStream(3)
		r.wantOpenAfter(t, wirelimit.StreamStall-time.Second, true)
		expect.OK(replies.WriteData(3, false, []byte("x")))
		r.wantOpenAfter(t, time.Second, false)
	})
}
