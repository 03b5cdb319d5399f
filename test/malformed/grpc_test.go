package malformed

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/api/server"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const agentPackage = "yakpanel.agent.v1"

// FuzzGRPC calls every method of the API's port and of the agents' port.
//
// Each call has exactly one message, in a valid frame. The gRPC library itself answers any other call with
// INTERNAL, as gRPC's protocol prescribes, so the fuzzer makes none. There is no other exception.
func FuzzGRPC(f *testing.F) {
	methods := methodsOf(apiPackage, agentPackage, "grpc.health.v1", "grpc.reflection.v1", "grpc.reflection.v1alpha")
	for i, m := range methods {
		text := examples[m.Name()]
		f.Add(uint16(i), text, []byte{}, nowhere, "")
		f.Add(uint16(i), text, []byte{1}, nowhere, "")
		f.Add(uint16(i), text, []byte{}, inBody, "\x0a\x05cut")
		f.Add(uint16(i), text, []byte{}, afterBody, "\x0a\x01\xff") // Field 1 is not UTF-8.
	}
	seed := func(name protoreflect.Name, text string, place uint8, raw string) {
		i := slices.IndexFunc(methods, func(m protoreflect.MethodDescriptor) bool { return m.Name() == name })
		f.Add(uint16(i), text, []byte{}, place, raw)
	}
	for _, header := range []string{
		"authorization: Bearer", "yakgate-tenant: other", "traceparent: 00-0-0-0", server.IdempotencyMetadata + ": \xff",
	} {
		seed("EnqueueJob", examples["EnqueueJob"], inHeaders, header)
	}

	next := renewedSites(f)
	f.Fuzz(func(t *testing.T, index uint16, text string, edits []byte, place uint8, raw string) {
		s, method := next(), methods[int(index)%len(methods)]
		request := s.build(method.Input(), text, examples[method.Name()], edits)
		wire := spoil(expect.Must(proto.Marshal(request)), place, raw)
		err := s.call(t.Context(), method, wire, only(inHeaders, place, raw))
		switch status.Code(err) {
		case codes.Internal, codes.Unknown, codes.Unavailable, codes.DataLoss, codes.DeadlineExceeded:
			t.Errorf("%s answered %.1000v\nto %.2000v", method.Name(), err, request)
		}
		s.log.check(t)
	})
}

func dialGRPC(address string, config *tls.Config) *grpc.ClientConn {
	return expect.Must(grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(credentials.NewTLS(config)), grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.ForceCodec(rawCodec{}), grpc.MaxCallRecvMsgSize(64<<20))))
}

// call sends bytes as a method's request, and reads the answer to its end. Each line of headers is "name: value".
func (s *site) call(ctx context.Context, method protoreflect.MethodDescriptor, wire []byte, headers string) error {
	if method.Name() == "CreateWebhook" { // The rest of the message can only add to a repeated field.
		wire = append(expect.Must(proto.Marshal(&apiv1.CreateWebhookRequest{Types: []string{noSuchEvent}})), wire...)
	}
	ctx, cancel := context.WithTimeout(metadata.NewOutgoingContext(ctx, s.metadata(headers)), testbed.Timeout)
	defer cancel()
	if staysOpen(method) {
		defer time.AfterFunc(watchTime, cancel).Stop()
	}
	// The gateway soon closes a connection on which no key has been accepted, so such calls get their own.
	conn := s.conn
	switch method.ParentFile().Package() {
	case apiPackage:
	case agentPackage:
		conn = dialGRPC(s.AgentAddr(), s.tls)
		defer conn.Close()
	default:
		conn = dialGRPC(s.APIAddr(), s.tls)
		defer conn.Close()
	}
	name := "/" + string(method.Parent().FullName()) + "/" + string(method.Name())
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, name)
	if err != nil {
		return err
	}
	_ = errors.Join(stream.SendMsg(wire), stream.CloseSend()) // RecvMsg reports a failure.
	for err == nil {
		err = stream.RecvMsg(nil)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// metadata keeps the headers that the gateway reads and that a gRPC client is willing to send.
func (s *site) metadata(headers string) metadata.MD {
	const mostBytes = 8 << 10
	md := metadata.Pairs("authorization", "Bearer "+s.key)
	for line := range strings.SplitSeq(headers[:min(len(headers), mostBytes)], "\n") {
		switch name, value, _ := strings.Cut(line, ": "); name {
		case server.IdempotencyMetadata:
			md.Append(name, value)
		case "authorization", "yakgate-tenant", "traceparent":
			if !strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) {
				md.Set(name, value)
			}
		}
	}
	return md
}

// rawCodec sends bytes as they are, and discards replies.
type rawCodec struct{}

func (rawCodec) Name() string                  { return "proto" }
func (rawCodec) Marshal(v any) ([]byte, error) { return v.([]byte), nil }
func (rawCodec) Unmarshal([]byte, any) error   { return nil }
