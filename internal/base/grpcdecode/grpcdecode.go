// Package grpcdecode makes a gRPC server answer INVALID_ARGUMENT to a request that it cannot decode.
//
// gRPC itself answers INTERNAL, which blames the server, and it sends that status before the handler can choose
// another. So the codec here reports success to gRPC, and passes the failure to the handler instead. A server needs
// Codec, together with Service for its unary methods and Stream for its streams.
package grpcdecode

import (
	"context"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// attempt is what a handler gives gRPC to decode into.
type attempt struct {
	request proto.Message
	failure error
}

// Codec adds to a codec for protobuf what Service and Stream need.
func Codec(inner encoding.CodecV2) encoding.CodecV2 { return codec{inner} }

type codec struct{ encoding.CodecV2 }

func (c codec) Unmarshal(data mem.BufferSlice, into any) error {
	a, ok := into.(*attempt)
	if !ok {
		return c.CodecV2.Unmarshal(data, into)
	}
	a.failure = c.CodecV2.Unmarshal(data, a.request)
	return nil
}

// receive reads a request with one of gRPC's functions. Its error is a gRPC status, or io.EOF.
func receive(request any, read func(any) error) error {
	a := &attempt{request: request.(proto.Message)}
	if err := read(a); err != nil || a.failure == nil {
		return err
	}
	return fault.Status(fault.New(fault.InvalidArgs,
		"the request is not a valid %s (%w); encode it with the gateway's .proto files, and its strings in UTF-8",
		proto.MessageName(a.request), a.failure)).Err()
}

// Service returns a copy of a service whose unary methods refuse a request that cannot be decoded.
func Service(service *grpc.ServiceDesc) *grpc.ServiceDesc {
	checked := *service
	checked.Methods = slices.Clone(service.Methods)
	for i, m := range service.Methods {
		checked.Methods[i].Handler = func(
			server any, ctx context.Context, read func(any) error, interceptor grpc.UnaryServerInterceptor, //nolint:revive // gRPC's order
		) (any, error) {
			return m.Handler(server, ctx, func(request any) error { return receive(request, read) }, interceptor)
		}
	}
	return &checked
}

// Stream returns a stream that refuses a request that cannot be decoded.
func Stream(inner grpc.ServerStream) grpc.ServerStream { return stream{inner} }

type stream struct{ grpc.ServerStream }

func (s stream) RecvMsg(request any) error { return receive(request, s.ServerStream.RecvMsg) }
