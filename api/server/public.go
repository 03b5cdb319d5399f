package server

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// publicRegistrar registers services whose methods need no key, which are health and reflection.
// No tenant can be charged for their calls, so it limits them by connection.
type publicRegistrar struct{ *Server }

func (r publicRegistrar) RegisterService(service *grpc.ServiceDesc, implementation any) {
	limited := *service
	limited.Methods = slices.Clone(service.Methods)
	limited.Streams = slices.Clone(service.Streams)
	for i, m := range service.Methods {
		method := "/" + service.ServiceName + "/" + m.MethodName
		limited.Methods[i].Handler = r.limitUnary(method, m.Handler)
	}
	for i, m := range service.Streams {
		method := "/" + service.ServiceName + "/" + m.StreamName
		limited.Streams[i].Handler = r.limitStream(method, m.Handler)
	}
	r.Server.RegisterService(&limited, implementation)
}

func (r publicRegistrar) limitUnary(method string, handler grpc.MethodHandler) grpc.MethodHandler {
	return func(service any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		call, err := r.beginPublicCall(ctx, method)
		if err != nil {
			return nil, err
		}
		defer call.end()
		return handler(service, ctx, func(request any) error { return call.read(request, decode) }, nil)
	}
}

func (r publicRegistrar) limitStream(method string, handler grpc.StreamHandler) grpc.StreamHandler {
	return func(service any, stream grpc.ServerStream) error {
		call, err := r.beginPublicCall(stream.Context(), method)
		if err != nil {
			return err
		}
		defer call.end()
		return handler(service, publicStream{stream, call})
	}
}

// publicCall is one call of a public method.
type publicCall struct {
	conn       *connectionInfo
	stream     uint32
	compressed bool
	// refuse counts a refusal, and turns it into a gRPC status.
	refuse func(error) error
}

func (s *Server) beginPublicCall(ctx context.Context, method string) (publicCall, error) {
	public := publicCall{
		conn: connectionOf(ctx), stream: streamID(ctx), compressed: mayBeCompressed(ctx),
		refuse: func(err error) error { return s.status(ctx, &call{server: s, method: method}, err) },
	}
	if public.conn.publicCalls.Add(1) > PublicCalls {
		public.release()
		return public, public.refuse(fault.New(fault.LimitExceeded,
			"this connection has %d health and reflection calls open, which is the limit; end some, or open another connection",
			PublicCalls).After(time.Second))
	}
	return public, nil
}

// end keeps the call counted until its caller has read the reply.
func (c publicCall) end() { c.conn.AfterStream(c.stream, c.release) }

func (c publicCall) release() { c.conn.publicCalls.Add(-1) }

// read decodes one request. gRPC reads up to the server's limit on any request before this can check the
// size, so the connection is charged for the memory meanwhile.
func (c publicCall) read(request any, decode func(any) error) error {
	defer c.conn.BeginPublicRead(c.compressed)()
	if err := decode(request); err != nil {
		return err
	}
	m, _ := request.(proto.Message)
	if size := proto.Size(m); size > PublicRequestBytes {
		return c.refuse(fault.New(fault.InvalidArgs,
			"a health or reflection request may have %d bytes, and this one has %d; name one of the API's services",
			PublicRequestBytes, size))
	}
	return nil
}

// mayBeCompressed reports whether a call's requests may be compressed. gRPC leaves that header out of the metadata.
func mayBeCompressed(ctx context.Context) bool {
	stream, ok := grpc.ServerTransportStreamFromContext(ctx).(interface{ RecvCompress() string })
	return !ok || stream.RecvCompress() != "" && stream.RecvCompress() != encoding.Identity
}

type publicStream struct {
	grpc.ServerStream
	call publicCall
}

func (s publicStream) RecvMsg(m any) error { return s.call.read(m, s.ServerStream.RecvMsg) }

func (s publicStream) SendMsg(m any) error {
	reply, _ := m.(proto.Message)
	s.call.conn.QueuePublicReply(proto.Size(reply))
	return s.ServerStream.SendMsg(m)
}
