package query

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// run is one query. A goroutine for each server in the window collects its output,
// and the caller's goroutine reads that and sends it on.
type run struct {
	*Service
	by   access.Principal
	job  *apiv1.EnqueueJobRequest
	send func(*apiv1.QueryResponse) error

	// updated queues the hosts that have an unread update. A host is in it at most once, and it has
	// room for the whole window, so sending never blocks.
	updated chan *host
	// limitReached names the limit that the result has reached, if any. No more servers are asked then.
	limitReached atomic.Pointer[string]

	// These belong to the caller's goroutine.
	columns             []rows.Column
	rowsSent, bytesSent int
}

// host is the state of one server's answer.
type host struct {
	target

	mu     sync.Mutex // guards unread and queued
	unread update
	queued bool

	// These belong to the caller's goroutine.
	reader  rows.Reader
	checked bool
	outcome *apiv1.QueryHost
}

// update is what a server has said since the caller's goroutine last took its update.
type update struct {
	chunks [][]byte
	size   int
	// If ended is set, job or err is set too, unless the server was never asked.
	ended bool
	job   *apiv1.Job
	err   error
}

// fanOut queries the targets and sends their answers. paid has been charged for the first job.
func (r *run) fanOut(ctx context.Context, targets []target, paid access.Principal) error {
	window := make(chan struct{}, min(len(targets), FanOutWindow))
	r.updated = make(chan *host, cap(window))
	ctx, cancel := context.WithCancel(ctx)
	var wg sync.WaitGroup
	defer func() {
		cancel()
		wg.Wait()
		for len(r.updated) > 0 {
			r.usage.unsent.Release(r.by.Holder(), (<-r.updated).take().size)
		}
	}()
	wg.Go(func() {
		for i, t := range targets {
			if !acquire(ctx, window) {
				return
			}
			h := &host{target: t, outcome: &apiv1.QueryHost{Name: t.name, ServerId: t.serverID}}
			if r.limitReached.Load() != nil {
				r.post(h, func(u *update) { u.ended = true })
				continue
			}
			by := paid
			if i > 0 {
				by = r.awaitRate(ctx)
			}
			if r.usage.jobs.Acquire(ctx, r.by.Holder()) != nil {
				return
			}
			wg.Go(func() { r.collect(ctx, by, h) })
		}
	})
	for left := len(targets); left > 0; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case h := <-r.updated:
			u := h.take()
			if err := r.forward(ctx, h, u); err != nil {
				return err
			}
			if u.ended {
				left--
				<-window
			}
		}
	}
	return nil
}

func acquire(ctx context.Context, semaphore chan struct{}) bool {
	if ctx.Err() != nil {
		return false
	}
	select {
	case semaphore <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

// awaitRate waits until the tenant's enqueue rate allows one more job, or until ctx ends.
// It returns the principal that has been charged for the job.
func (r *run) awaitRate(ctx context.Context) access.Principal {
	for {
		paid, err := r.Charge(r.by)
		if err == nil || backoff.Sleep(ctx, max(fault.From(err).RetryAfter(), time.Millisecond)) != nil {
			return paid
		}
	}
}

// collect asks one server. It never waits for the caller, whose slowness would
// otherwise count against the server's timeout.
func (r *run) collect(ctx context.Context, by access.Principal, h *host) {
	req := proto.CloneOf(r.job)
	req.ServerId = h.serverID
	job, err := r.Jobs.RunAndWait(ctx, by, req, func(chunk *apiv1.OutputChunk) error {
		if chunk.GetSkippedBytes() > 0 {
			return fault.New(fault.ExecutionFailed, "the agent's result has a gap of %d bytes", chunk.GetSkippedBytes())
		}
		if chunk.GetStream() != agentv1.OutputStream_OUTPUT_STREAM_STDOUT {
			return nil
		}
		data := chunk.GetData()
		if err := r.usage.unsent.Take(r.by.Holder(), len(data)); err != nil {
			return err
		}
		r.post(h, func(u *update) {
			u.chunks = append(u.chunks, data)
			u.size += len(data)
		})
		return nil
	})
	r.usage.jobs.Release(r.by.Holder())
	r.post(h, func(u *update) {
		u.ended = true
		u.job, u.err = job, err
	})
}

// post changes a host's unread update, and queues the host for the caller's goroutine.
func (r *run) post(h *host, change func(*update)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change(&h.unread)
	if !h.queued {
		h.queued = true
		r.updated <- h
	}
}

func (h *host) take() update {
	h.mu.Lock()
	defer h.mu.Unlock()
	u := h.unread
	h.unread = update{}
	h.queued = false
	return u
}
