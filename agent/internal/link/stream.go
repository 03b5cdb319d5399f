package link

import (
	"context"
	"crypto/tls"
	"crypto/x509"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// frameStream is a stream of one transport.
type frameStream interface {
	Send(*agentv1.Frame) error
	Recv() (*agentv1.Frame, error)
	// CloseSend tells the gateway, after all that was sent, that no more follows.
	CloseSend() error
	// release frees the transport's client.
	release()
}

// Stream is an agent's connection. One goroutine may send while another receives.
type Stream struct {
	frameStream
	Transport string
	conn      *Conn
}

// Issuer is the CA of the gateway's certificate.
func (s *Stream) Issuer() *x509.Certificate { return s.conn.Chain[1] }

// Received counts the bytes that have arrived, including those of an incomplete frame.
func (s *Stream) Received() int64 { return s.conn.received.Load() }

// Close ends the stream at once. It may be called at any time, and again.
func (s *Stream) Close() {
	s.conn.abort()
	s.release()
}

// Connect opens a stream, sends the hello and returns the gateway's first frame.
// The stream outlives ctx.
func (d *Dialer) Connect(ctx context.Context, address string, cert *tls.Certificate, hello *agentv1.Frame) (*Stream, *agentv1.Frame, error) {
	var s *Stream
	var first *agentv1.Frame
	_, err := d.exchange(ctx, address, cert, func(c *Conn, transport string) error {
		if s != nil {
			s.Close() // exchange is trying again, on another transport.
		}
		open := openGRPC
		if transport == WebSocket {
			open = openWebSocket
		}
		f, err := open(c)
		if err != nil {
			return err
		}
		s = &Stream{frameStream: f, Transport: transport, conn: c}
		_ = s.Send(hello) // if that failed, Recv says why
		first, err = s.Recv()
		return err
	})
	if err != nil {
		if s != nil {
			s.Close()
		}
		return nil, nil, err
	}
	return s, first, nil
}
