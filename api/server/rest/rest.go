// Package rest serves the API as JSON under /v1. It turns each request into a call of the
// gRPC server, so REST and gRPC callers pass the same checks.
//
// This package is not a public API, and carries no promise.
package rest

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/docs"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/httplimit"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// jsonOptions are the same as the CLI uses for `--json`.
var jsonOptions = protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}

// New returns the handler of every route. conn is a connection to the gRPC server. The caller must
// serve the handler through package httplimit, which bounds a request's size and its time.
func New(ctx context.Context, conn *grpc.ClientConn, keys *access.Service) (http.Handler, error) {
	return newHandler(ctx, conn, keys, quota.NewCounter(server.UnreadReplyBytes, "bytes of unread replies"))
}

func newHandler(
	ctx context.Context, conn *grpc.ClientConn, keys *access.Service, unread *quota.Counter,
) (http.Handler, error) {
	routes := runtime.NewServeMux(
		runtime.WithMarshalerOption(runtime.MIMEWildcard, &restJSON{runtime.JSONPb{MarshalOptions: jsonOptions}}),
		runtime.WithIncomingHeaderMatcher(func(string) (string, bool) { return "", false }),
		runtime.WithOutgoingHeaderMatcher(func(string) (string, bool) { return "", false }),
		runtime.WithMetadata(func(_ context.Context, r *http.Request) metadata.MD { return callMetadata(r) }),
		runtime.WithErrorHandler(func(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, _ *http.Request, err error) {
			writeError(w, err)
		}),
		runtime.WithRoutingErrorHandler(func(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, _ int) {
			writeError(w, fault.New(fault.NotFound, "there is no route %.20s %.200s; the API is under /v1, as in GET /v1/agents",
				r.Method, r.URL.EscapedPath()))
		}),
		runtime.WithForwardResponseOption(noteMethod),
		runtime.WithDisablePathLengthFallback(), runtime.WithDisableHTTPMethodOverride(),
	)
	strict := strictConn{conn}
	if err := errors.Join(
		apiv1.RegisterJobServiceHandlerClient(ctx, routes, apiv1.NewJobServiceClient(strict)),
		apiv1.RegisterBatchServiceHandlerClient(ctx, routes, apiv1.NewBatchServiceClient(strict)),
		apiv1.RegisterRolloutServiceHandlerClient(ctx, routes, apiv1.NewRolloutServiceClient(strict)),
		apiv1.RegisterFleetServiceHandlerClient(ctx, routes, apiv1.NewFleetServiceClient(strict)),
		apiv1.RegisterTokenServiceHandlerClient(ctx, routes, apiv1.NewTokenServiceClient(strict)),
		apiv1.RegisterEventServiceHandlerClient(ctx, routes, apiv1.NewEventServiceClient(strict)),
		apiv1.RegisterAccessServiceHandlerClient(ctx, routes, apiv1.NewAccessServiceClient(strict)),
		apiv1.RegisterAdminServiceHandlerClient(ctx, routes, apiv1.NewAdminServiceClient(strict)),
		apiv1.RegisterAuditServiceHandlerClient(ctx, routes, apiv1.NewAuditServiceClient(strict)),
		apiv1.RegisterOpampServiceHandlerClient(ctx, routes, apiv1.NewOpampServiceClient(strict)),
		apiv1.RegisterWebhookServiceHandlerClient(ctx, routes, apiv1.NewWebhookServiceClient(strict)),
	); err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.Handle("/", routes)
	mux.HandleFunc("GET /v1/openapi.json", serveOpenAPI)
	addStreams(mux, conn)
	bodies := newBodyReader()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		if err := checkHeaders(r); err != nil {
			writeError(w, err)
			return
		}
		// The gRPC server checks the key again, and refuses a bad one. It cannot end a request that is
		// blocked on the caller's own connection, so the key is watched here too.
		by, keyErr := server.Authenticate(r.Context(), keys, r.Header.Get("Authorization"), r.Header.Get("Yakgate-Tenant"))
		if ctx := r.Context(); keyErr == nil {
			defer keys.WatchKey(ctx, by.TenantID, by.KeyID, func(cause error) { httplimit.End(ctx, cause) })()
			w = &replyWriter{ResponseWriter: w, ctx: ctx, unread: unread, by: by}
		}
		done, err := bodies.read(r, by, keyErr)
		defer done()
		if err == nil {
			r.Header.Del("Content-Type") // The body is JSON, although curl -d labels it as a form.
			r, err = withQuery(r)
		}
		if err != nil {
			writeError(w, err)
			return
		}
		mux.ServeHTTP(w, r)
	}), nil
}

// serveOpenAPI needs no key. Like gRPC's reflection, it tells only what the published files do.
func serveOpenAPI(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(docs.OpenAPI)))
	_, _ = w.Write(docs.OpenAPI) // A failed write means that the caller has gone.
}

func checkHeaders(r *http.Request) error {
	// An empty key usually comes from an unset variable. It must not silently turn deduplication off.
	keys := r.Header.Values("Idempotency-Key")
	if len(keys) > 1 || len(keys) == 1 && (keys[0] == "" || !utf8.ValidString(keys[0])) {
		return fault.Field("Idempotency-Key", "must be given once, in UTF-8, and not be empty")
	}
	for _, name := range []string{"Authorization", "Yakgate-Tenant", "Last-Event-ID"} {
		if slices.ContainsFunc(r.Header.Values(name), func(value string) bool { return value != r.Header.Get(name) }) {
			return fault.Field(name, "is given more than once, with different values; give only one")
		}
	}
	for _, name := range []string{"Authorization", "Yakgate-Tenant"} {
		if strings.ContainsFunc(r.Header.Get(name), func(c rune) bool { return c < ' ' || c > '~' }) {
			return fault.Field(name, "must be printable ASCII")
		}
	}
	return checkForwardable(r)
}

func callMetadata(r *http.Request) metadata.MD {
	md := metadata.MD{}
	for name, key := range map[string]string{
		"Authorization": "authorization", "Yakgate-Tenant": "yakgate-tenant", "Idempotency-Key": server.IdempotencyMetadata,
	} {
		if value := r.Header.Get(name); value != "" {
			md.Set(key, value)
		}
	}
	if traceparent := telemetry.ParseTraceparent(r.Header.Get("Traceparent")); traceparent.IsValid() {
		md.Set("traceparent", telemetry.Traceparent(traceparent))
	}
	return md
}
