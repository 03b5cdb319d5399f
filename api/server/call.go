package server

import (
	"context"
	"errors"
	"path"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
)

type callKey struct{}

// call is a call that has been authorized and admitted. Until its handler returns, only that goroutine may use it.
type call struct {
	server *Server
	conn   *connectionInfo
	stream uint32
	method string
	cost   cost
	by     access.Principal
	ticket *ticket
	// end cancels the call's context. The cause becomes the call's error.
	end context.CancelCauseFunc
	// begun says that the method has been given its request.
	begun bool
	// stopWatch ends the watch for a revocation of the call's key.
	stopWatch func()
	// releaseReply gives back the bytes of a large unary reply, or is nil.
	releaseReply func()
}

// release gives back what a call holds until its stream has closed. gRPC keeps the reply and the metadata
// for that long, so a call whose caller has not read the reply is still in flight.
func (c *call) release() {
	if c.stopWatch != nil {
		c.stopWatch()
	}
	if c.releaseReply != nil {
		c.releaseReply()
	}
	if c.ticket != nil {
		c.ticket.leave()
	}
}

func callOf(ctx context.Context) *call { return ctx.Value(callKey{}).(*call) }

// caller returns the principal that makes the call.
func caller(ctx context.Context) access.Principal { return callOf(ctx).by }

// receive reads and checks the call's request. It first waits for a slot. Until then, flow control
// keeps all but the first SmallRequestBytes of the request on the caller's side.
func (c *call) receive(ctx context.Context, request proto.Message, decode func(any) error) error {
	if err := c.ticket.hold(ctx, workSlot); err != nil {
		return err
	}
	limit := c.cost.request
	late := func() error {
		return fault.Retry(fault.Timeout, "the request did not arrive within %s; send it when you open the call",
			limit.time).With(quota.Detail, "request_time")
	}
	if err := c.transfer(ctx, limit.time, late, func() error { return decode(request) }); err != nil {
		return err
	}
	if err := c.server.validate(request); err != nil {
		return err
	}
	size := proto.Size(request)
	if size > limit.bytes {
		return fault.New(fault.LimitExceeded, "the request has %d bytes, and the limit for %s is %d; send less",
			size, path.Base(c.method), limit.bytes).With(quota.Detail, "request_size")
	}
	if err := c.ticket.reserve(size); err != nil {
		return err
	}
	if err := c.ticket.hold(ctx, c.cost.slot); err != nil {
		return err
	}
	c.begun = true
	return nil
}

// transfer runs one read or send of the call's stream. It gives up when the call ends, and it ends
// the call with the error from late when the limit has passed.
//
// gRPC's reads and sends ignore the call's context, and return only once the handler has returned.
// So the operation runs in a goroutine, which then ends by itself. GracefulStop waits for it.
func (c *call) transfer(ctx context.Context, limit time.Duration, late, operation func() error) error {
	if err := ctx.Err(); err != nil {
		return err // An earlier operation may still be blocked.
	}
	done := make(chan error, 1)
	c.server.transfers.Go(func() {
		var err error
		defer func() { done <- err }()
		defer c.server.recoverInto(&err, c.method)
		err = operation()
	})
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case err := <-done:
		return err
	case <-timer.C:
		c.end(late())
	case <-ctx.Done():
	}
	return ctx.Err()
}

// explain returns the error of a call that failed with err after its context had ended with cause.
func (c *call) explain(err, cause error) error {
	switch {
	case fault.Is(err, fault.OutcomeUnknown):
		return err
	case c.cost.changes && c.begun:
		return inDoubt(cause, "the request may have been carried out")
	}
	return cause
}

// inDoubt turns an error into one that no client repeats by itself. It keeps the error's details,
// except for any delay.
func inDoubt(err error, fact string) error {
	doubt := fault.New(fault.OutcomeUnknown, "%w; %s, so look before you repeat it", err, fact)
	for name, value := range fault.From(err).Details {
		if name == quota.Detail || name == "idempotency_key" {
			doubt = doubt.With(name, value)
		}
	}
	return doubt
}

// unrepeatable is for the error of a method that makes something new each time, unless the caller
// gave an idempotency key. If the store did not confirm the write, a retry could make a second one.
func unrepeatable(err error, idempotencyKey string) error {
	if idempotencyKey != "" || !errors.Is(err, store.ErrUnknown) {
		return err
	}
	cause := fault.New(fault.Unavailable, "%w", store.ErrUnknown)
	cause.Details = fault.From(err).Details
	return inDoubt(cause, "the request may have been carried out")
}

// limitedStream applies a call's limits to its stream.
type limitedStream struct {
	grpc.ServerStream
	ctx  context.Context
	call *call
}

func (s limitedStream) Context() context.Context { return s.ctx }

func (s limitedStream) RecvMsg(m any) error {
	return s.call.receive(s.ctx, m.(proto.Message), s.ServerStream.RecvMsg)
}

func (s limitedStream) SendMsg(m any) error {
	if err := s.ctx.Err(); err != nil {
		return err
	}
	reply, err := s.call.countReply(m)
	if err != nil {
		return err
	}
	return s.call.transfer(s.ctx, wirelimit.StreamStall, stalled, func() error { return s.ServerStream.SendMsg(reply) })
}

// stalled is retryable, so that a client which reads again resumes its watch.
func stalled() error {
	return fault.Retry(fault.Timeout,
		"the caller read nothing of the stream for %s, so the gateway ended it; call again, and keep reading",
		wirelimit.StreamStall).With(quota.Detail, "stall")
}
