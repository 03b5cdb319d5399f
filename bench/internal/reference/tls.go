package reference

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"net"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// tlsStream carries length-prefixed messages directly over TLS.
type tlsStream struct {
	*tls.Conn
	reader *bufio.Reader
}

func newTLSStream(conn *tls.Conn) *tlsStream {
	const lengthAhead = 16 // TLS has the real buffer
	return &tlsStream{conn, bufio.NewReaderSize(conn, lengthAhead)}
}

func (b *tlsStream) write(m proto.Message) error {
	size := proto.Size(m)
	data, err := proto.MarshalOptions{}.MarshalAppend(binary.AppendUvarint(make([]byte, 0, binary.MaxVarintLen32+size), uint64(size)), m)
	if err == nil {
		_, err = b.Write(data)
	}
	return err
}

func (b *tlsStream) read(into proto.Message) error { return protodelim.UnmarshalFrom(b.reader, into) }

func (b *tlsStream) Send(f *agentv1.Frame) error { return b.write(f) }

func (b *tlsStream) Recv() (*agentv1.Frame, error) {
	f := new(agentv1.Frame)
	return f, b.read(f)
}

func (r *relay) serveTLS(ctx context.Context, agents, callers net.Listener, config *tls.Config) error {
	failed := make(chan error, 2)
	accept := func(l net.Listener, serve func(*tlsStream) error) {
		for {
			raw, err := l.Accept()
			if err != nil {
				failed <- err
				return
			}
			go func() {
				b := newTLSStream(tls.Server(raw, config))
				defer b.Close()
				if b.HandshakeContext(ctx) == nil {
					_ = serve(b) // the peer sees the connection close
				}
			}()
		}
	}
	go accept(agents, func(b *tlsStream) error { return r.serve(b, b.ConnectionState()) })
	go accept(callers, func(b *tlsStream) error {
		for {
			req := new(apiv1.EnqueueJobRequest)
			if err := b.read(req); err != nil {
				return err
			}
			job, err := r.EnqueueJob(ctx, req)
			if err == nil {
				err = b.write(job)
			}
			if err != nil {
				return err
			}
		}
	})
	return <-failed
}

func dialTLSStream(ctx context.Context, addr string, config *tls.Config) (*tlsStream, error) {
	conn, err := (&tls.Dialer{Config: config}).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return newTLSStream(conn.(*tls.Conn)), nil
}

func dialTLS(ctx context.Context, addr string, config *tls.Config) (frameStream, error) {
	return dialTLSStream(ctx, addr, config)
}

// callOverTLS gives each caller a connection of its own.
func (s *System) callOverTLS(addr string, config *tls.Config) error {
	const maxCallers = 1024
	idle := make(chan *tlsStream, maxCallers)
	s.run = func(ctx context.Context, agent int) (err error) {
		var b *tlsStream
		select {
		case b = <-idle:
		default:
			b, err = dialTLSStream(ctx, addr, config)
			if err != nil {
				return err
			}
			s.Env.Defer(func() { _ = b.Close() })
		}
		defer context.AfterFunc(ctx, func() { _ = b.Close() })()
		if err := b.write(s.jobFor(agent)); err != nil {
			return err
		}
		if err := b.read(new(apiv1.Job)); err != nil {
			return err
		}
		idle <- b
		return nil
	}
	return nil
}
