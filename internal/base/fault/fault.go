// Package fault is the project's one error type. An error names its cause and
// its remedy, and says whether trying again can help. Only the edges turn it
// into a status or an exit code.
package fault

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"time"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Code is the kind of an error, as the protocol spells it.
type Code = agentv1.ErrorCode

// The codes. Their meanings are in envelope.proto.
const (
	Unauthorized       = agentv1.ErrorCode_ERR_UNAUTHORIZED
	UnsupportedVersion = agentv1.ErrorCode_ERR_UNSUPPORTED_VERSION
	InvalidSignature   = agentv1.ErrorCode_ERR_INVALID_SIGNATURE
	ReplayDetected     = agentv1.ErrorCode_ERR_REPLAY_DETECTED
	CapabilityMissing  = agentv1.ErrorCode_ERR_CAPABILITY_MISSING
	InvalidArgs        = agentv1.ErrorCode_ERR_INVALID_ARGS
	ExecutionFailed    = agentv1.ErrorCode_ERR_EXECUTION_FAILED
	Timeout            = agentv1.ErrorCode_ERR_TIMEOUT
	Forbidden          = agentv1.ErrorCode_ERR_FORBIDDEN
	NotFound           = agentv1.ErrorCode_ERR_NOT_FOUND
	Conflict           = agentv1.ErrorCode_ERR_CONFLICT
	WrongState         = agentv1.ErrorCode_ERR_WRONG_STATE
	LimitExceeded      = agentv1.ErrorCode_ERR_LIMIT_EXCEEDED
	Unavailable        = agentv1.ErrorCode_ERR_UNAVAILABLE
	Cancelled          = agentv1.ErrorCode_ERR_CANCELLED
	Expired            = agentv1.ErrorCode_ERR_EXPIRED
	OutcomeUnknown     = agentv1.ErrorCode_ERR_OUTCOME_UNKNOWN
	Internal           = agentv1.ErrorCode_ERR_INTERNAL
)

const retryAfterDetail = "retry_after_ms"

// Error is a failure that can be shown to a user or sent to a peer. It holds no
// secret. Its methods return copies, so a value can be shared.
type Error struct {
	Code      Code
	Message   string
	Retryable bool
	Details   map[string]string
	cause     error
}

// New returns a final error. The format may wrap a cause with %w.
func New(code Code, format string, args ...any) *Error {
	cause := fmt.Errorf(format, args...)
	return &Error{Code: code, Message: cause.Error(), cause: cause}
}

// Retry returns an error after which the same request may succeed.
func Retry(code Code, format string, args ...any) *Error {
	e := New(code, format, args...)
	e.Retryable = true
	return e
}

// Field returns an ERR_INVALID_ARGS that names the field at fault.
func Field(field, format string, args ...any) *Error {
	return New(InvalidArgs, "%s: %w", field, fmt.Errorf(format, args...)).With("field", field)
}

func (e *Error) Error() string { return e.Message }

func (e *Error) Unwrap() error { return e.cause }

// With adds a detail.
func (e *Error) With(key, value string) *Error {
	c := *e
	c.Details = make(map[string]string, len(e.Details)+1)
	maps.Copy(c.Details, e.Details)
	c.Details[key] = value
	return &c
}

// After says how long to wait before trying again.
func (e *Error) After(d time.Duration) *Error {
	c := e.With(retryAfterDetail, strconv.FormatInt(max(d.Milliseconds(), 1), 10))
	c.Retryable = true
	return c
}

// RetryAfter is the wait that After set, or zero.
func (e *Error) RetryAfter() time.Duration {
	ms, err := strconv.ParseInt(e.Details[retryAfterDetail], 10, 32)
	if err != nil || ms < 0 {
		return 0
	}
	return time.Duration(ms) * time.Millisecond
}

// From returns err as an Error, with the words of whatever wraps it. An error
// of another type is internal, unless a context ended. From(nil) is nil.
func From(err error) *Error {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*Error](err); ok {
		c := *e
		c.Message, c.cause = err.Error(), err
		return &c
	}
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return Retry(Timeout, "%w", err)
	case errors.Is(err, context.Canceled):
		return New(Cancelled, "%w", err)
	}
	return New(Internal, "%w", err)
}

// Is reports whether err has the code.
func Is(err error, code Code) bool { return err != nil && From(err).Code == code }

// IsRetryable reports whether the request that gave err may succeed later.
func IsRetryable(err error) bool { return err != nil && From(err).Retryable }

// Proto is the error's wire form, which must be valid UTF-8. It is nil for nil.
func (e *Error) Proto() *agentv1.Error {
	if e == nil {
		return nil
	}
	p := &agentv1.Error{Code: e.Code, Message: text(e.Message), Retryable: e.Retryable}
	if len(e.Details) > 0 {
		p.Details = make(map[string]string, len(e.Details))
		for k, v := range e.Details {
			p.Details[text(k)] = text(v)
		}
	}
	return p
}

// FromProto reads an error that a peer sent. A missing one reads as internal.
func FromProto(p *agentv1.Error) *Error {
	if p == nil {
		return New(Internal, "the peer reported a failure and gave no reason")
	}
	return &Error{Code: p.GetCode(), Message: p.GetMessage(), Retryable: p.GetRetryable(), Details: p.GetDetails()}
}

func text(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }
