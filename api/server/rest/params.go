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
	if r.Method == http.MethodPost || r.Method == http.MethodPut || r.Method == http.MethodPatch {
		return nil, fault.New(fault.InvalidArgs, "a %s takes its fields in a JSON body, and none in the query", r.Method)
	}
	return r.WithContext(context.WithValue(r.Context(), queryKey{}, query)), nil
}

// strictConn refuses a call if its URL has a query parameter that grpc-gateway would ignore, such as one that
// is not a field of the request. Otherwise a mistyped filter would match everything.
type strictConn struct{ grpc.ClientConnInterface }

func (c strictConn) Invoke(ctx context.Context, method string, req, reply any, options ...grpc.CallOption) error {
	if err := checkQuery(ctx, req.(proto.Message)); err != nil {
		return fault.Status(err).Err()
	}
	return c.ClientConnInterface.Invoke(ctx, method, req, reply, options...)
}

// checkQuery refuses a query that has a value which would not reach the request. The fields that come
// from the route's path must already be set in req.
func checkQuery(ctx context.Context, req proto.Message) error {
	query, _ := ctx.Value(queryKey{}).(url.Values)
	given := map[string]bool{}
	for name, values := range query {
		path, _, _ := strings.Cut(name, "[") // the rest is a map's key
		message := req.ProtoReflect().Descriptor()
		field, protoPath := findField(message, path)
		if field == nil {
			return fault.New(fault.InvalidArgs, "the query has an unknown parameter %.80q%s",
				name, fault.Suggest(path, parameters(message)))
		}
		if err := checkMapKey(field, path, name); err != nil {
			return err
		}
		if len(values) > 1 && !field.IsList() {
			return fault.New(fault.InvalidArgs, "the query has %.80q more than once, and it takes one value; give only one", name)
		}
		if differs(req.ProtoReflect(), field, values[0]) {
			return fault.Field(path, "the query and the path have different values; leave it out of the query")
		}
		given[protoPath] = true
	}
	for path := range given {
		if dot := strings.LastIndexByte(path, '.'); dot > 0 && given[path[:dot]] {
			return fault.New(fault.InvalidArgs, "the query has both %s and %s; give only one", path[:dot], path)
		}
	}
	return nil
}

// checkMapKey requires that a parameter's name has a key if its field is a map, and none otherwise.
func checkMapKey(field protoreflect.FieldDescriptor, path, name string) error {
	brackets := strings.TrimPrefix(name, path)
	if !field.IsMap() && brackets != "" {
		return fault.Field(path, "is not a map; write it as %s=VALUE", path)
	}
	// grpc-gateway takes the key from the last "[", and finds none in a name that has a line break.
	if field.IsMap() && (!strings.HasSuffix(brackets, "]") || strings.ContainsAny(brackets[1:], "[\n")) {
		return fault.Field(path, `write each pair as %s[KEY]=VALUE, with no "[" or line break in the key`, path)
	}
	return nil
}

// differs reports whether a text field of the request is set to something other than value.
func differs(req protoreflect.Message, field protoreflect.FieldDescriptor, value string) bool {
	text := field.ContainingMessage() == req.Descriptor() && field.Kind() == protoreflect.StringKind && !field.IsList()
	return text && req.Has(field) && req.Get(field).String() != value
}

// findField returns the field at a path such as filter.jobId, or nil. It also returns the path with
// the names of the .proto files.
func findField(message protoreflect.MessageDescriptor, path string) (protoreflect.FieldDescriptor, string) {
	name, rest, nested := strings.Cut(path, ".")
	field := message.Fields().ByName(protoreflect.Name(name))
	if field == nil {
		field = message.Fields().ByJSONName(name)
	}
	switch {
	case field == nil || nested && field.Message() == nil:
		return nil, ""
	case !nested:
		return field, field.TextName()
	}
	inner, innerPath := findField(field.Message(), rest)
	return inner, field.TextName() + "." + innerPath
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
