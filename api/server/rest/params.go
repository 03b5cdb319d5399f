package rest

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/internal/base/fault"
)

type queryKey struct{}

// withQuery keeps a request's query for strictConn.
func withQuery(r *http.Request) (*http.Request, error) {
	if r.URL.RawQuery == "" {
		return r, nil
	}
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, fault.New(fault.InvalidArgs, "the query: %w; percent-encode its values", err)
	}
	if r.Method == http.MethodPost || r.Method == http.MethodPatch {
		return nil, fault.New(fault.InvalidArgs, "a %s takes its fields in a JSON body, and none in the query", r.Method)
	}
	return r.WithContext(context.WithValue(r.Context(), queryKey{}, query)), nil
}

// strictConn refuses a call if its URL has a query parameter that is not a field of the request.
// grpc-gateway would ignore the parameter, so a mistyped filter would match everything.
type strictConn struct{ grpc.ClientConnInterface }

func (c strictConn) Invoke(ctx context.Context, method string, req, reply any, options ...grpc.CallOption) error {
	if err := checkQuery(ctx, req.(proto.Message)); err != nil {
		return fault.Status(err).Err()
	}
	return c.ClientConnInterface.Invoke(ctx, method, req, reply, options...)
}

func checkQuery(ctx context.Context, req proto.Message) error {
	query, _ := ctx.Value(queryKey{}).(url.Values)
	for name := range query {
		path, _, _ := strings.Cut(name, "[") // the rest is a map's key
		if message := req.ProtoReflect().Descriptor(); !hasField(message, path) {
			return fault.New(fault.InvalidArgs, "the query has an unknown parameter %.80q%s",
				name, fault.Suggest(path, parameters(message)))
		}
	}
	return nil
}

func hasField(message protoreflect.MessageDescriptor, path string) bool {
	name, rest, nested := strings.Cut(path, ".")
	field := message.Fields().ByName(protoreflect.Name(name))
	if field == nil {
		field = message.Fields().ByJSONName(name)
	}
	return field != nil && (!nested || field.Message() != nil && hasField(field.Message(), rest))
}

// parameters lists a request's parameters, those of its filter included.
func parameters(message protoreflect.MessageDescriptor) (names []string) {
	for i := range message.Fields().Len() {
		field := message.Fields().Get(i)
		inner := field.Message()
		if inner == nil || field.IsMap() || inner.ParentFile().Package() != message.ParentFile().Package() {
			names = append(names, string(field.Name()))
			continue
		}
		for j := range inner.Fields().Len() {
			names = append(names, string(field.Name()+"."+inner.Fields().Get(j).Name()))
		}
	}
	return names
}
