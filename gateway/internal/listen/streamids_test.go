package listen

import (
	"bytes"
	"errors"
	"io"
	"os"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"google.golang.org/grpc"

	"github.com/yakgate/yakgate/test/testbed/expect"
)

func headerBlock(namesAndValues ...string) []byte {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for i := 0; i < len(namesAndValues); i += 2 {
		expect.OK(encoder.WriteField(hpack.HeaderField{Name: namesAndValues[i], Value: namesAndValues[i+1]}))
	}
	return block.Bytes()
}

// Each first frame makes gRPC reset a stream whose ID it still accepts for a new call afterwards.
func TestAPeerCannotHideAStreamBehindOneThatWasReset(t *testing.T) {
	headers := func(f *http2.Framer, id uint32, block []byte) error {
		return f.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: block, EndHeaders: true})
	}
	malformed := headerBlock("Upper-Case", "x")
	call := headerBlock(":method", "POST", ":path", "/a/b", ":authority", "a", "content-type", "application/grpc")
	for name, first := range map[string]func(*http2.Framer) error{
		"malformed headers with a higher ID": func(f *http2.Framer) error { return headers(f, 1<<31-1, malformed) },
		"malformed headers with the same ID": func(f *http2.Framer) error { return headers(f, 1, malformed) },
		"an empty window update":             func(f *http2.Framer) error { return f.WriteWindowUpdate(1, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			raw, peer := overLoopback(t)
			server := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
				<-stream.Context().Done()
				return nil
			}))
			defer server.Stop()
			listener := New(raw.LocalAddr())
			go func() { _ = server.Serve(listener) }()
			listener.Give(NewGRPCConn(raw, raw))

			sent := bytes.NewBufferString(http2.ClientPreface)
			frames := http2.NewFramer(sent, nil)
			frames.AllowIllegalWrites = true
			expect.OK(errors.Join(frames.WriteSettings(), first(frames), headers(frames, 1, call)))
			expect.Must(sent.WriteTo(peer))
			expect.OK(peer.SetReadDeadline(time.Now().Add(5 * time.Second)))
			if _, err := io.Copy(io.Discard, peer); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("the connection is still open, and is charged %d bytes for its call", raw.bytes.Load())
			}
		})
	}
}
