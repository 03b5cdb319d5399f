package client

import (
	"context"
	"errors"
	"io"
	"path"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// retryDelay paces the attempts of a call. Its First and Max also pace gRPC's attempts to reconnect.
var retryDelay = backoff.Policy{First: 100 * time.Millisecond, Max: 2 * time.Second, Jitter: 0.5}

// KeyDetail is the detail in which a failed enqueue gives its idempotency key.
const KeyDetail = "idempotency_key"

// retrier paces the attempts that follow a failure. It allows none later than budget after the first failure.
type retrier struct {
	budget       time.Duration
	firstFailure time.Time
	failures     int
}

// wait sleeps until the next attempt is due. It returns false if there should be no further attempt.
func (r *retrier) wait(ctx context.Context, failure *Error) bool {
	if r.firstFailure.IsZero() {
		r.firstFailure = time.Now()
	}
	r.failures++
	delay := failure.RetryAfter() + retryDelay.Delay(r.failures)
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < failure.RetryAfter() {
		return false
	}
	if !failure.Retryable || time.Since(r.firstFailure)+delay > r.budget {
		return false
	}
	return backoff.Sleep(ctx, delay) == nil
}

// call makes a unary call. It retries if the gateway certainly did nothing, or if repeating the call is harmless.
func (c *Client) call(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	ctx = c.outgoing(ctx)
	var key string
	if keyed, ok := req.(interface{ GetIdempotencyKey() string }); ok {
		key = keyed.GetIdempotencyKey()
	}
	limit := clientAttempt
	if waiting, ok := req.(interface{ GetTimeout() *durationpb.Duration }); ok {
		limit += max(waiting.GetTimeout().AsDuration(), clientAttempt)
	}
	idempotent := isIdempotent(method)
	outcomeUnknown := false // set once any attempt may have taken effect
	retry := retrier{budget: c.retryFor}
	for {
		var reached peer.Peer
		attempt, cancel := context.WithTimeout(ctx, limit)
		err := invoke(attempt, method, req, reply, conn, append([]grpc.CallOption{grpc.Peer(&reached)}, options...)...)
		cancel()
		if err == nil {
			return nil
		}
		failure := c.translate(err)
		if !idempotent && reached.Addr != nil && mayHaveTakenEffect(failure) {
			outcomeUnknown = true
		}
		if (outcomeUnknown && key == "") || !retry.wait(ctx, failure) {
			return finalError(ctx, failure, key, outcomeUnknown)
		}
	}
}

func isIdempotent(method string) bool {
	for _, verb := range []string{"Get", "List", "Wait", "Explain", "Preview", "Diff", "Upload", "WhoAmI"} {
		if strings.HasPrefix(path.Base(method), verb) {
			return true
		}
	}
	return false
}

// mayHaveTakenEffect reports whether a request that was sent may have taken effect.
func mayHaveTakenEffect(failure *Error) bool {
	switch failure.Code {
	case fault.OutcomeUnknown, fault.Timeout, fault.Cancelled:
		return true
	case fault.Unavailable, fault.Internal:
		return failure.Unwrap() != nil // the transport failed; the gateway did not send this error
	}
	return false
}

// finalError returns the error for a call that is not retried any more. key is its idempotency key, if it has one.
func finalError(ctx context.Context, failure *Error, key string, outcomeUnknown bool) error {
	if ctx.Err() != nil {
		failure = fault.From(ctx.Err())
	} else if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		// The gateway knows the deadline too, and can end the call just before the context's timer fires.
		failure = fault.From(context.DeadlineExceeded)
	}
	switch {
	case failure.Code == fault.OutcomeUnknown && !failure.Retryable && failure.Details["first_call"] != "":
		return failure // the gateway cannot tell what the first call with this key did, and a repeat would not help
	case outcomeUnknown && key == "":
		return fault.New(fault.OutcomeUnknown, "%w; the request may have been carried out, so look before you repeat it", failure)
	case outcomeUnknown && failure.Code != fault.Conflict:
		return fault.Retry(fault.OutcomeUnknown, "%w; the request may have been stored, and is safe to repeat with the idempotency key %q", failure, key).With(KeyDetail, key)
	case key != "":
		return failure.With(KeyDetail, key)
	}
	return failure
}

// translate converts an error from gRPC. It adds a cause and a remedy to one that the gateway did not send.
func (c *Client) translate(err error) *Error {
	st, ok := status.FromError(err)
	if !ok || len(st.Details()) > 0 {
		return fault.FromStatus(err)
	}
	// gRPC flattens a dial's error into text.
	reason := strings.TrimSuffix(st.Message(), `"`)
	if _, after, found := strings.Cut(reason, "transport: "); found {
		reason = strings.TrimPrefix(after, "Error while dialing: ")
	}
	_, certificate, untrusted := strings.Cut(reason, "x509: ")
	switch {
	case st.Code() == codes.Unimplemented:
		return fault.New(fault.UnsupportedVersion, "%s does not offer this call (%s); check that it is a gateway's API listener, and no older than this client", c.address, reason)
	case st.Code() != codes.Unavailable:
		return fault.FromStatus(err)
	case untrusted:
		return fault.New(fault.Unauthorized, "the certificate of %s is not trusted (%s); check the profile's address and ca, and that the gateway has this name as a --host", c.address, certificate)
	case strings.Contains(reason, "does not look like a TLS handshake"):
		return fault.New(fault.InvalidArgs, "%s does not speak TLS; the profile's address must be the gateway's API listener", c.address)
	}
	reason = strings.TrimPrefix(reason, "dial tcp "+c.address+": ")
	return fault.Retry(fault.Unavailable, "cannot reach the gateway at %s (%s); check that it is running", c.address, reason)
}

func (c *Client) openStream(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	translate := func(err error) error { return finalError(ctx, c.translate(err), "", false) }
	s, err := open(c.outgoing(ctx), desc, conn, method, options...)
	if err != nil {
		return nil, translate(err)
	}
	return stream{s, translate}, nil
}

// stream converts the errors of a gRPC stream to the type Error.
type stream struct {
	grpc.ClientStream
	translate func(error) error
}

func (s stream) RecvMsg(m any) error {
	err := s.ClientStream.RecvMsg(m)
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	return s.translate(err)
}
