package fault

import (
	"net/http"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/protoadapt"
	"google.golang.org/protobuf/types/known/durationpb"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// statusCodes is the one mapping between our codes and gRPC's. Read backwards,
// the first row with a status wins.
var statusCodes = []struct {
	code   Code
	status codes.Code
}{
	{Unauthorized, codes.Unauthenticated},
	{InvalidSignature, codes.Unauthenticated},
	{ReplayDetected, codes.Unauthenticated},
	{Forbidden, codes.PermissionDenied},
	{InvalidArgs, codes.InvalidArgument},
	{NotFound, codes.NotFound},
	{Conflict, codes.AlreadyExists},
	{WrongState, codes.FailedPrecondition},
	{UnsupportedVersion, codes.FailedPrecondition},
	{CapabilityMissing, codes.FailedPrecondition},
	{Expired, codes.FailedPrecondition},
	{LimitExceeded, codes.ResourceExhausted},
	{Unavailable, codes.Unavailable},
	{Timeout, codes.DeadlineExceeded},
	{Cancelled, codes.Canceled},
	{ExecutionFailed, codes.Aborted},
	{Internal, codes.Internal},
	// Clients and proxies repeat a call that is UNAVAILABLE, and the first call may have taken effect.
	{OutcomeUnknown, codes.Unknown},
}

// Status is err as a gRPC status, with the whole Error in its details.
func Status(err error) *status.Status {
	e := From(err)
	if e == nil {
		return nil
	}
	code := codes.Internal
	for _, row := range statusCodes {
		if row.code == e.Code {
			code = row.status
			break
		}
	}
	details := []protoadapt.MessageV1{e.Proto()}
	if wait := e.RetryAfter(); wait > 0 {
		details = append(details, &errdetails.RetryInfo{RetryDelay: durationpb.New(wait)})
	}
	plain := status.New(code, text(e.Message))
	detailed, err := plain.WithDetails(details...)
	if err != nil {
		return plain
	}
	return detailed
}

// FromStatus reads the error of a gRPC call: the Error that the peer attached,
// or else the nearest to the status. FromStatus(nil) is nil.
func FromStatus(err error) *Error {
	st, ok := status.FromError(err)
	if err == nil || !ok {
		return From(err)
	}
	for _, detail := range st.Details() {
		if p, ok := detail.(*agentv1.Error); ok {
			return FromProto(p)
		}
	}
	e := &Error{Code: Internal, Message: st.Message(), cause: err}
	for _, row := range statusCodes {
		// gRPC itself gives UNKNOWN to any error that is not a status, so alone it says nothing.
		if row.status == st.Code() && row.status != codes.Unknown {
			e.Code = row.code
			break
		}
	}
	e.Retryable = e.Code == Unavailable || e.Code == Timeout
	return e
}

// HTTPStatus is the HTTP status that goes with err's gRPC status.
func HTTPStatus(err error) int {
	switch Status(err).Code() {
	case codes.Unauthenticated:
		return http.StatusUnauthorized
	case codes.PermissionDenied:
		return http.StatusForbidden
	case codes.InvalidArgument:
		return http.StatusBadRequest
	case codes.NotFound:
		return http.StatusNotFound
	case codes.AlreadyExists, codes.Aborted, codes.FailedPrecondition:
		return http.StatusConflict
	case codes.ResourceExhausted:
		return http.StatusTooManyRequests
	case codes.Unavailable, codes.Canceled:
		return http.StatusServiceUnavailable
	case codes.Unknown:
		return http.StatusFailedDependency // Generic clients repeat a request after 408, 409, 429 or any 5xx.
	case codes.DeadlineExceeded:
		return http.StatusGatewayTimeout
	}
	return http.StatusInternalServerError
}
