package listen

import (
	"bytes"
	"errors"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// grpcRig is a GRPCConn whose server reads all that it can, and whose peer has sent many calls.
type grpcRig struct {
	*GRPCConn
	peer   net.Conn
	opened atomic.Int32
	ended  chan error
}

func newGRPCRig(t *testing.T, calls int) *grpcRig {
	ours, theirs := net.Pipe()
	t.Cleanup(func() { _ = errors.Join(ours.Close(), theirs.Close()) })
	raw := newBudget(1024, io.Discard).Port(API).enter(ours, time.Hour)
	raw.KeepOpen()
	r := &grpcRig{GRPCConn: NewGRPCConn(raw, raw), peer: theirs, ended: make(chan error, 1)}
	sent := bytes.NewBufferString(http2.ClientPreface)
	for i := range calls {
		expect.OK(http2.NewFramer(sent, nil).WriteHeaders(http2.HeadersFrameParam{
			StreamID: uint32(2*i + 1), BlockFragment: []byte{0x83}, EndHeaders: true,
		}))
	}
	go func() { _, _ = sent.WriteTo(theirs) }()
	go func() { _, _ = io.Copy(io.Discard, theirs) }()
	go func() {
		_, err := io.ReadFull(r, make([]byte, len(http2.ClientPreface)))
		for frames := http2.NewFramer(nil, r); err == nil; {
			var frame http2.Frame
			frame, err = frames.ReadFrame()
			if _, opens := frame.(*http2.HeadersFrame); opens && err == nil {
				r.opened.Add(1)
			}
		}
		r.ended <- err
	}()
	return r
}

func (r *grpcRig) want(t *testing.T, opened, held int) {
	t.Helper()
	synctest.Wait()
	if int(r.opened.Load()) != opened || int(r.raw.bytes.Load()) != held {
		t.Fatalf("%d calls were read and %d bytes are held; want %d and %d", r.opened.Load(), r.raw.bytes.Load(), opened, held)
	}
}

func TestCallsWithoutAKeyAreReadOnlyAsOthersEndAndAKeyLiftsTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const held = (KeylessStreams + 1) * wirelimit.HeaderBytes
		r := newGRPCRig(t, 1000)
		r.want(t, KeylessStreams, held)
		r.QueuePublicReply(100)
		r.want(t, KeylessStreams, held+100)
		replies := http2.NewFramer(r, nil)
		expect.OK(replies.WriteData(1, false, make([]byte, 100)))
		r.want(t, KeylessStreams, held)
		expect.OK(replies.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, EndStream: true, EndHeaders: true}))
		expect.OK(replies.WriteRSTStream(3, http2.ErrCodeCancel))
		r.want(t, KeylessStreams+2, held)
		expect.OK(r.BeginCall("tenant", "key"))
		r.want(t, 1000, 0)
	})
}

func TestAConnectionThatStaysAboveItsKeylessCallsIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		err := <-newGRPCRig(t, 1000).ended
		if !errors.Is(err, net.ErrClosed) || time.Since(began) != KeylessStall {
			t.Errorf("after %s, reading ended with %v", time.Since(began), err)
		}
	})
}

func TestAPublicRequestIsChargedAlsoAfterAKeyIsAccepted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newGRPCRig(t, 1)
		r.want(t, 1, wirelimit.HeaderBytes)
		end := r.BeginPublicRead(false)
		expect.OK(http2.NewFramer(r.peer, nil).WriteData(1, false, make([]byte, 1000)))
		r.want(t, 1, wirelimit.HeaderBytes+1000)
		expect.OK(r.BeginCall("tenant", "key"))
		r.want(t, 1, frameHeaderBytes+1000)
		endCompressed := r.BeginPublicRead(true)
		r.want(t, 1, frameHeaderBytes+1000+wirelimit.RequestBytes)
		end()
		endCompressed()
		r.want(t, 1, 0)
	})
}

// FuzzFrameScanner compares the scanner with x/net's reader, however the bytes are split.
func FuzzFrameScanner(f *testing.F) {
	f.Add([]byte("\x00\x00\x02\x01\x05\x80\x00\x00\x01ab\x00\x00\x00\x04\x00\x00\x00\x00\x00\xff\xff\xff\x00\x00\x00\x00\x00\x03x"), byte(3))
	f.Fuzz(func(t *testing.T, data []byte, piece byte) {
		var got, want []http2.FrameHeader
		for rest := bytes.NewReader(data); rest.Len() >= frameHeaderBytes; {
			h := expect.Must(http2.ReadFrameHeader(rest))
			want = append(want, http2.FrameHeader{Type: h.Type, Flags: h.Flags, Length: h.Length, StreamID: h.StreamID})
			expect.Must(rest.Seek(int64(h.Length), io.SeekCurrent))
		}
		var scanner frameScanner
		for chunk := range slices.Chunk(data, int(piece)+1) {
			scanner.scan(chunk, func(h http2.FrameHeader) { got = append(got, h) })
		}
		if !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}
