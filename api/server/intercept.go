package server

import (
	"context"
	"errors"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"

	"buf.build/go/protovalidate"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// keyCheckInterval is how often a stream or a wait checks that its key has not been revoked.
const keyCheckInterval = time.Second

var errDraining = fault.Retry(fault.Unavailable, "this gateway is shutting down; call again to reach another gateway, or this one after its restart")

type admittedKey struct{}

// admitted is what the context of a call holds once the call is authorized and admitted.
type admitted struct {
	by     access.Principal
	ticket *Ticket
}

func callOf(ctx context.Context) *admitted { return ctx.Value(admittedKey{}).(*admitted) }

// caller returns the principal that makes the call.
func caller(ctx context.Context) access.Principal { return callOf(ctx).by }

func header(ctx context.Context, name string) string {
	if values := metadata.ValueFromIncomingContext(ctx, name); len(values) > 0 {
		return values[0]
	}
	return ""
}

// RegisterService wraps each unary method in serve. A unary interceptor cannot do this, because
// gRPC reads the whole request before it calls one, and a call must be admitted before that.
func (s *Server) RegisterService(service *grpc.ServiceDesc, implementation any) {
	guarded := *service
	guarded.Methods = slices.Clone(service.Methods)
	for i, m := range guarded.Methods {
		if method := "/" + service.ServiceName + "/" + m.MethodName; !permissions[method].public {
			guarded.Methods[i].Handler = s.guardUnary(method, m.Handler)
		}
	}
	s.Server.RegisterService(&guarded, implementation)
}

func (s *Server) guardUnary(method string, handler grpc.MethodHandler) grpc.MethodHandler {
	waits := method == apiv1.JobService_WaitJob_FullMethodName
	return func(service any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (reply any, err error) {
		err = s.serve(ctx, method, waits, func(ctx context.Context, read reader) (err error) {
			reply, err = handler(service, ctx, func(request any) error { return read(request, decode) }, nil)
			return err
		})
		return reply, err
	}
}

func (s *Server) interceptStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	if permissions[info.FullMethod].public {
		return handler(service, stream)
	}
	return s.serve(stream.Context(), info.FullMethod, true, func(ctx context.Context, read reader) error {
		return handler(service, checkedStream{stream, ctx, read})
	})
}

type checkedStream struct {
	grpc.ServerStream
	ctx  context.Context
	read reader
}

func (c checkedStream) Context() context.Context { return c.ctx }

func (c checkedStream) RecvMsg(m any) error { return c.read(m, c.ServerStream.RecvMsg) }

// reader waits for the tenant's semaphore, decodes a call's request and validates it.
type reader func(request any, decode func(any) error) error

// serve authenticates, authorizes, admits and runs every call that needs a key. It is the only
// place where an error becomes a gRPC status. waits is set for streams and long polls.
func (s *Server) serve(ctx context.Context, method string, waits bool, call func(context.Context, reader) error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.config.Logger.Error("a call panicked", "method", method, "cause", cause, "stack", string(debug.Stack()))
			err = fault.New(fault.Internal, "the gateway failed; its log has the cause")
		}
		err = s.status(ctx, method, err)
	}()
	if s.closing.Err() != nil {
		return errDraining
	}
	p, err := s.authenticate(ctx)
	if err != nil {
		return err
	}
	if err := Authorize(p, method); err != nil {
		return err
	}
	ticket, err := s.admission.Enter(p.TenantID)
	if err != nil {
		return err
	}
	defer ticket.Leave()
	ctx = context.WithValue(ctx, admittedKey{}, &admitted{p, ticket})
	if text := header(ctx, "traceparent"); text != "" && !trace.SpanContextFromContext(ctx).IsValid() {
		ctx = trace.ContextWithSpanContext(ctx, telemetry.ParseTraceparent(text))
	}
	read := func(request any, decode func(any) error) error {
		if waits {
			defer ticket.releaseSemaphore()
		}
		if err := ticket.read(ctx, request, decode); err != nil {
			return err
		}
		return s.validate(request)
	}
	if !waits {
		return call(ctx, read)
	}
	return s.whileAllowed(ctx, func(ctx context.Context) error { return call(ctx, read) })
}

// whileAllowed ends a long call when its key is revoked or the gateway shuts down.
func (s *Server) whileAllowed(ctx context.Context, call func(context.Context) error) error {
	allowed, end := context.WithCancelCause(ctx)
	defer end(nil)
	defer context.AfterFunc(s.closing, func() { end(errDraining) })()
	var mu sync.Mutex // guards check
	var check *time.Timer
	mu.Lock()
	check = time.AfterFunc(keyCheckInterval, func() {
		if _, err := s.authenticate(allowed); fault.Is(err, fault.Unauthorized) {
			end(err)
		} else if allowed.Err() == nil {
			mu.Lock()
			defer mu.Unlock()
			check.Reset(keyCheckInterval)
		}
	})
	mu.Unlock()
	defer check.Stop()
	err := call(allowed)
	if err != nil && allowed.Err() != nil {
		return context.Cause(allowed)
	}
	return err
}

func (s *Server) authenticate(ctx context.Context) (access.Principal, error) {
	scheme, key, _ := strings.Cut(header(ctx, "authorization"), " ")
	key = strings.TrimSpace(key)
	if !strings.EqualFold(scheme, "bearer") || key == "" {
		return access.Principal{}, fault.New(fault.Unauthorized, `the call has no API key; send the header "Authorization: Bearer KEY"`)
	}
	return s.config.Access.Authenticate(ctx, key, header(ctx, "yakgate-tenant"))
}

func (s *Server) validate(req any) error {
	m, ok := req.(proto.Message)
	if !ok {
		return nil
	}
	err := s.validator.Validate(m)
	if invalid, ok := errors.AsType[*protovalidate.ValidationError](err); ok && len(invalid.Violations) > 0 {
		first := invalid.Violations[0].Proto
		return fault.Field(protovalidate.FieldPathString(first.GetField()), "%s", first.GetMessage())
	}
	return err
}

func (s *Server) status(ctx context.Context, method string, err error) error {
	if err == nil {
		return nil
	}
	e := fault.From(err)
	if _, isStatus := status.FromError(err); isStatus { // The stream failed to send or receive.
		e = fault.FromStatus(err)
	}
	if ctx.Err() == nil {
		s.refusals.Add(ctx, 1, metric.WithAttributes(attribute.String("code", e.Code.String())))
		if e.Code == fault.Internal {
			s.config.Logger.Error("a call failed", "method", method, "error", e.Message,
				"trace_id", trace.SpanContextFromContext(ctx).TraceID().String())
		}
	}
	return fault.Status(remedy.ForGRPC(e)).Err()
}
