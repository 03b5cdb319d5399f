package server

import (
	"context"
	"encoding/base64"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// pageTokens encrypts the page token of every reply, and decrypts that of every request.
//
// A list's own token names the last record that the list examined, which may be one that the caller
// may not see. A caller who could make up tokens could also search for such records' IDs. So a token
// is accepted only in the tenant and the list that it came from.
//
// The tokens of ListEvents are left as they are. They are cursors, which hold no ID, and which
// callers store for days.
type pageTokens struct{ keys *keyring.Keyring }

// wrap returns a service whose methods see plain tokens, and whose callers see encrypted ones.
func (t pageTokens) wrap(service *grpc.ServiceDesc) *grpc.ServiceDesc {
	if service.ServiceName == apiv1.EventService_ServiceDesc.ServiceName {
		return service
	}
	wrapped := *service
	wrapped.Methods = slices.Clone(service.Methods)
	for i, m := range service.Methods {
		wrapped.Methods[i].Handler = t.wrapUnary(m.Handler)
	}
	wrapped.Streams = slices.Clone(service.Streams)
	for i, s := range service.Streams {
		wrapped.Streams[i].Handler = func(implementation any, stream grpc.ServerStream) error {
			return s.Handler(implementation, pageTokenStream{stream, t})
		}
	}
	return &wrapped
}

func (t pageTokens) wrapUnary(handler grpc.MethodHandler) grpc.MethodHandler {
	return func(service any, ctx context.Context, decode func(any) error, next grpc.UnaryServerInterceptor) (any, error) {
		decodeAndDecrypt := func(request any) error {
			if err := decode(request); err != nil {
				return err
			}
			return t.decrypt(ctx, request)
		}
		reply, err := handler(service, ctx, decodeAndDecrypt, next)
		if err == nil {
			t.encrypt(ctx, reply)
		}
		return reply, err
	}
}

// pageTokenStream encrypts the tokens that a stream sends. No stream's request has a token.
type pageTokenStream struct {
	grpc.ServerStream
	tokens pageTokens
}

func (s pageTokenStream) SendMsg(m any) error {
	s.tokens.encrypt(s.Context(), m)
	return s.ServerStream.SendMsg(m)
}

// encrypt replaces a reply's next_page_token, if it has one.
func (t pageTokens) encrypt(ctx context.Context, reply any) {
	page, ok := reply.(interface {
		proto.Message
		GetNextPageToken() string
	})
	if !ok || page.GetNextPageToken() == "" {
		return
	}
	encrypted := t.keys.Encrypt([]byte(page.GetNextPageToken()), tokenContext(ctx, page))
	setString(page, "next_page_token", base64.RawURLEncoding.EncodeToString(encrypted))
}

// decrypt replaces a request's page_token, if it has one.
func (t pageTokens) decrypt(ctx context.Context, request any) error {
	list, ok := request.(interface {
		proto.Message
		GetPageToken() string
	})
	if !ok || list.GetPageToken() == "" {
		return nil
	}
	token, err := base64.RawURLEncoding.DecodeString(list.GetPageToken())
	if err == nil {
		token, err = t.keys.Decrypt(token, tokenContext(ctx, list))
	}
	if err != nil {
		return fault.Field("page_token",
			"is not one that this list gave; pass next_page_token unchanged, or start again from the first page")
	}
	setString(list, "page_token", string(token))
	return nil
}

// tokenContext names the tenant, and the list to which a request or a reply belongs.
func tokenContext(ctx context.Context, m proto.Message) []byte {
	if _, isBatch := m.(*apiv1.Batch); isBatch { // its token continues in ListBatchTargets
		m = new(apiv1.ListBatchTargetsResponse)
	}
	list := strings.TrimSuffix(strings.TrimSuffix(string(proto.MessageName(m)), "Request"), "Response")
	return []byte("page token " + caller(ctx).TenantID + " " + list)
}

func setString(m proto.Message, field protoreflect.Name, value string) {
	fields := m.ProtoReflect()
	fields.Set(fields.Descriptor().Fields().ByName(field), protoreflect.ValueOfString(value))
}
