package rest

import (
	"cmp"
	"math"
	"net/http"
	"strconv"
	"strings"
	"sync"

	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// methodRoutes maps the name of each API method to its route: ListAgents to "GET /v1/agents".
var methodRoutes = sync.OnceValue(func() map[string]string {
	routes := map[string]string{}
	api := apiv1.File_yakgate_api_v1_jobs_proto.Package()
	protoregistry.GlobalFiles.RangeFilesByPackage(api, func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			methods := file.Services().Get(i).Methods()
			for j := range methods.Len() {
				routes[string(methods.Get(j).Name())] = routeOf(methods.Get(j))
			}
		}
		return true
	})
	return routes
})

// routeOf reads a method's route from its http annotation. It returns "" if there is none.
func routeOf(method protoreflect.MethodDescriptor) string {
	rule := proto.GetExtension(method.Options(), annotations.E_Http).(*annotations.HttpRule).ProtoReflect()
	// The field that is set is named after the HTTP method, and holds the path.
	verb := rule.WhichOneof(rule.Descriptor().Oneofs().ByName("pattern"))
	if verb == nil {
		return ""
	}
	return strings.ToUpper(string(verb.Name())) + " " + rule.Get(verb).String()
}

// forREST converts an error, which may be a gRPC status, and makes its remedy name a route.
// Every error that a REST caller sees passes through it.
func forREST(err error) *fault.Error {
	return fault.From(remedy.Add(fault.FromStatus(err), func(a remedy.Action) string {
		return cmp.Or(methodRoutes()[a.Method], "the gRPC method "+a.Method)
	}))
}

func errorJSON(err error) []byte {
	body, _ := jsonLine(&apiv1.ErrorResponse{Error: forREST(err).Proto()}) // Proto always returns a valid message
	return body
}

func writeError(w http.ResponseWriter, err error) {
	e := fault.FromStatus(err)
	if wait := e.RetryAfter(); wait > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(wait.Seconds()))))
	}
	if e.Code == fault.Unauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(fault.HTTPStatus(e))
	// A failed write means that the caller has gone.
	_, _ = w.Write(errorJSON(err)) //nolint:gosec // the body is JSON, and is sent with nosniff
}
