package server

import (
	"context"
	"errors"
	"path"
	"runtime/debug"
	"slices"
	"strings"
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
	"github.com/yakgate/yakgate/internal/base/grpcdecode"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/telemetry"
)

// limitLogInterval is the least time between two log lines about callers who exceed a limit.
const limitLogInterval = 10 * time.Second

var errDraining = fault.Retry(fault.Unavailable, "this gateway is shutting down; call again to reach another gateway, or this one after its restart")

func header(ctx context.Context, name string) string {
	if values := metadata.ValueFromIncomingContext(ctx, name); len(values) > 0 {
		return values[0]
	}
	return ""
}

// RegisterService wraps each unary method in serve. A unary interceptor cannot do this, because
// gRPC reads the whole request before it calls one, and a call must be admitted before that.
func (s *Server) RegisterService(service *grpc.ServiceDesc, implementation any) {
	service = pageTokens{s.config.Keys}.wrap(service)
	guarded := *service
	guarded.Methods = slices.Clone(service.Methods)
	for i, m := range guarded.Methods {
		if method := "/" + service.ServiceName + "/" + m.MethodName; !permissions[method].public {
			guarded.Methods[i].Handler = s.guardUnary(method, m.Handler)
		}
	}
	s.Server.RegisterService(grpcdecode.Service(&guarded), implementation)
}

func (s *Server) guardUnary(method string, handler grpc.MethodHandler) grpc.MethodHandler {
	guardRepeats := s.repeatGuard(method)
	return func(service any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (reply any, err error) {
		err = s.serve(ctx, method, func(ctx context.Context, c *call) (err error) {
			receive := func(request any) error { return c.receive(ctx, request.(proto.Message), decode) }
			reply, err = handler(service, ctx, receive, guardRepeats)
			if err == nil {
				reply, err = c.countUnaryReply(reply)
			}
			return err
		})
		return reply, err
	}
}

func (s *Server) interceptStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	stream = grpcdecode.Stream(stream)
	if permissions[info.FullMethod].public {
		return handler(service, stream)
	}
	return s.serve(stream.Context(), info.FullMethod, func(ctx context.Context, c *call) error {
		return handler(service, limitedStream{stream, ctx, c})
	})
}

// GracefulStop stops the server once its calls have ended.
func (s *Server) GracefulStop() {
	s.Server.GracefulStop()
	s.transfers.Wait()
}

// serve authenticates, authorizes, admits and runs every call that needs a key. It is the only
// place where an error becomes a gRPC status.
func (s *Server) serve(ctx context.Context, method string, run func(context.Context, *call) error) (err error) {
	c := &call{server: s, method: method, cost: costs[method], conn: connectionOf(ctx), stream: streamID(ctx)}
	defer c.conn.AfterStream(c.stream, c.release)
	defer func() { err = s.status(ctx, c, err) }()
	defer s.recoverInto(&err, method)
	if s.closing.Err() != nil {
		return errDraining
	}
	c.by, err = s.authenticate(ctx)
	if err != nil {
		return err
	}
	if err := c.conn.BeginCall(c.by.TenantID, c.by.KeyID); err != nil {
		return err
	}
	defer c.conn.EndCall()
	if err := s.Allow(c.by, method); err != nil {
		return err
	}
	c.ticket, err = s.admission.enter(holderOf(c.by, c.cost))
	if err != nil {
		return err
	}
	defer c.ticket.endWork()
	ctx = withShare(ctx, c.by, method)
	ctx = context.WithValue(ctx, callKey{}, c)
	if text := header(ctx, "traceparent"); text != "" && !trace.SpanContextFromContext(ctx).IsValid() {
		ctx = trace.ContextWithSpanContext(ctx, telemetry.ParseTraceparent(text))
	}
	return s.whileAllowed(ctx, c, run)
}

// Allow returns an error unless a caller's role and rate allow one more call of a method, which it
// then counts. It is also for adapters that do the work of a method without calling it.
func (s *Server) Allow(p access.Principal, method string) error {
	if err := Authorize(p, method); err != nil {
		return err
	}
	cost, listed := costs[method]
	if !listed {
		return fault.New(fault.Internal, "%s has no row in the table of costs", method)
	}
	if wait := s.admission.rates.Take(p.KeyID, method, cost.rate); wait > 0 {
		return fault.New(fault.LimitExceeded, "an API key may call %s %d times a second on one gateway; slow down",
			path.Base(method), cost.rate.PerSecond).With(quota.Detail, "call_rate").After(wait)
	}
	return nil
}

// whileAllowed runs a call, and ends it when its key is revoked or its time has passed. A shutdown
// ends a call that waits or that has no time limit, and lets any other finish.
func (s *Server) whileAllowed(ctx context.Context, c *call, run func(context.Context, *call) error) error {
	allowed, end := context.WithCancelCause(ctx)
	defer end(nil)
	c.end = end
	// The watch outlasts the handler, so that a revoked key cannot keep its share by leaving replies unread.
	c.stopWatch = s.config.Access.WatchKey(context.WithoutCancel(ctx), c.by.TenantID, c.by.KeyID, func(cause error) {
		end(cause)
		c.conn.ExpireStream(c.stream)
	})
	if limit := c.cost.time; limit > 0 {
		defer time.AfterFunc(limit, func() {
			end(fault.Retry(fault.Timeout, "the call has lasted %s, which is the limit; make fewer calls at once",
				limit).With(quota.Detail, "call_time"))
		}).Stop()
	}
	if c.cost.slot == noSlot || c.cost.time == 0 {
		defer context.AfterFunc(s.closing, func() { end(errDraining) })()
	}
	err := run(allowed, c)
	if err != nil && allowed.Err() != nil && ctx.Err() == nil {
		return c.explain(err, context.Cause(allowed))
	}
	return err
}

// recoverInto turns a panic into an error. It must be deferred directly.
func (s *Server) recoverInto(err *error, method string) {
	if cause := recover(); cause != nil {
		s.config.Logger.Error("a call panicked", "method", method, "cause", cause, "stack", string(debug.Stack()))
		*err = fault.New(fault.Internal, "the gateway failed; its log has the cause")
	}
}

func (s *Server) authenticate(ctx context.Context) (access.Principal, error) {
	return Authenticate(ctx, s.config.Access, header(ctx, "authorization"), header(ctx, "yakgate-tenant"))
}

// Authenticate returns the caller whom the values of the headers Authorization and Yakgate-Tenant name.
func Authenticate(ctx context.Context, keys *access.Service, authorization, tenant string) (access.Principal, error) {
	key := bearerKey(authorization)
	if key == "" {
		return access.Principal{}, fault.New(fault.Unauthorized, `the call has no API key; send the header "Authorization: Bearer KEY"`)
	}
	return keys.Authenticate(ctx, key, tenant)
}

// bearerKey returns the API key in the value of an Authorization header, or "".
func bearerKey(authorization string) string {
	scheme, key, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "bearer") {
		return ""
	}
	return strings.TrimSpace(key)
}

func (s *Server) validate(request proto.Message) error {
	err := s.validator.Validate(request)
	if invalid, ok := errors.AsType[*protovalidate.ValidationError](err); ok && len(invalid.Violations) > 0 {
		first := invalid.Violations[0].Proto
		return fault.Field(protovalidate.FieldPathString(first.GetField()), "%s", first.GetMessage())
	}
	return err
}

func (s *Server) status(ctx context.Context, c *call, err error) error {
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
			s.config.Logger.Error("a call failed", "method", c.method, "error", e.Message,
				"trace_id", trace.SpanContextFromContext(ctx).TraceID().String())
		}
		if limit := e.Details[quota.Detail]; limit != "" {
			s.Exceeded(ctx, limit, c.method, c.by.Actor())
		}
	}
	return fault.Status(remedy.ForGRPC(e)).Err()
}

// Exceeded counts a call or an HTTP request that a limit refused or cut, and logs some of them.
// caller is an actor, or an address if the key is not known.
func (s *Server) Exceeded(ctx context.Context, limit, method, caller string) {
	s.exceeded.Add(ctx, 1, metric.WithAttributes(attribute.String("limit", limit)))
	s.limitLog.Do(func() {
		s.config.Logger.Warn("a caller exceeded a limit", "limit", limit, "method", method, "caller", caller)
	})
}
