package client

import (
	"context"
	"errors"
	"io"
	"iter"
	"time"

	"google.golang.org/grpc"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// cursorHeader is the response header in which a gateway may give the cursor at which a watch begins.
const cursorHeader = "yakgate-cursor"

// WatchJob yields a job as it changes, and its output after req.AfterSeq, until
// it has ended or become unknown. It resumes a broken stream where it broke, and
// repeats no output. An error is the last thing yielded.
//
// Output keeps coming for as long as the command prints, also past the limit of
// what is kept. A chunk's SkippedBytes says how much this caller missed before it.
func (c *Client) WatchJob(ctx context.Context, req *apiv1.WatchJobRequest) iter.Seq2[*apiv1.WatchJobResponse, error] {
	return func(yield func(*apiv1.WatchJobResponse, error) bool) {
		next := clone(req)
		settled := false
		follow(ctx, c, yield, watch[apiv1.WatchJobResponse]{
			open: func(ctx context.Context) (grpc.ServerStreamingClient[apiv1.WatchJobResponse], error) {
				return c.Jobs.WatchJob(ctx, next)
			},
			accept: func(update *apiv1.WatchJobResponse) bool {
				next.AfterSeq = max(next.GetAfterSeq(), update.GetOutput().GetSeq())
				settled = settled || Settled(update.GetJob())
				return true
			},
			done: func() bool { return settled },
		})
	}
}

// WatchEvents yields events until ctx ends, and resumes a broken stream with no
// gap and no repeat. To go on after a restart of your own, keep the Cursor of the
// last event that you handled. The request may be nil.
func (c *Client) WatchEvents(ctx context.Context, req *apiv1.WatchEventsRequest) iter.Seq2[*apiv1.Event, error] {
	return func(yield func(*apiv1.Event, error) bool) {
		next := clone(req)
		var opened, skipBefore time.Time
		follow(ctx, c, yield, watch[apiv1.Event]{
			open: func(ctx context.Context) (grpc.ServerStreamingClient[apiv1.Event], error) {
				if next.GetFromNow() && next.GetCursor() == "" && !opened.IsZero() {
					// The stream broke before it gave a cursor. Asking "from now" again would miss events, so read
					// the log from its start and skip what is older than the first stream.
					next.FromNow = false
					skipBefore = opened
				}
				s, err := c.Events.WatchEvents(ctx, next)
				if err != nil {
					return nil, err
				}
				opened = time.Now()
				if header, _ := s.Header(); len(header.Get(cursorHeader)) > 0 { // Recv reports any failure
					next.Cursor = header.Get(cursorHeader)[0]
				}
				return s, nil
			},
			accept: func(event *apiv1.Event) bool {
				next.Cursor = event.GetCursor()
				return !event.GetTime().AsTime().Before(skipBefore)
			},
		})
	}
}

// WatchStatus yields heartbeats until ctx ends. Those that arrive while the
// stream is broken are missed. The request may be nil.
func (c *Client) WatchStatus(ctx context.Context, req *apiv1.WatchStatusRequest) iter.Seq2[*apiv1.AgentStatus, error] {
	return func(yield func(*apiv1.AgentStatus, error) bool) {
		follow(ctx, c, yield, watch[apiv1.AgentStatus]{
			open: func(ctx context.Context) (grpc.ServerStreamingClient[apiv1.AgentStatus], error) {
				return c.Fleet.WatchStatus(ctx, clone(req))
			},
		})
	}
}

// watch is a stream that can be opened again where it broke off.
type watch[M any] struct {
	open func(context.Context) (grpc.ServerStreamingClient[M], error)
	// accept is optional. It records the position of a message, and reports whether to yield the message.
	accept func(*M) bool
	// done is optional. When a stream ends, it reports whether the watch is over. If not, the stream is reopened.
	done func() bool
}

func follow[M any](ctx context.Context, c *Client, yield func(*M, error) bool, w watch[M]) {
	retry := retrier{budget: c.retryFor}
	for {
		worked, err := w.read(ctx, yield)
		if err == nil {
			return
		}
		if worked {
			retry = retrier{budget: c.resumeFor}
		}
		if failure := fault.From(err); !retry.wait(ctx, failure) {
			yield(nil, finalError(ctx, failure, "", false))
			return
		}
	}
}

// read follows one stream. It returns nil when the watch is over, and says
// whether the stream worked for a while before it broke.
func (w watch[M]) read(ctx context.Context, yield func(*M, error) bool) (worked bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	began := time.Now()
	s, err := w.open(ctx)
	if err != nil {
		return false, err
	}
	for {
		message, err := s.Recv()
		if errors.Is(err, io.EOF) {
			if w.done != nil && w.done() {
				return true, nil
			}
			err = fault.Retry(fault.Unavailable, "the gateway ended the stream; check that it is running")
		}
		if err != nil {
			return worked || time.Since(began) > retryDelay.Max, err
		}
		worked = true
		if (w.accept == nil || w.accept(message)) && !yield(message, nil) {
			return true, nil
		}
	}
}
