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
	load *load
	send func(*apiv1.QueryResponse) error

	// news has each host at most once, so it has room for the whole window.
	news chan *host
	// full says that the result has reached a limit, and no more servers are asked.
	full atomic.Pointer[string]

	// These belong to the caller's goroutine.
	columns             []rows.Column
	rowsSent, bytesSent int
}

// host is one server's answer on its way.
type host struct {
	target

	mu      sync.Mutex // guards unread and hasNews
	unread  update
	hasNews bool

	// These belong to the caller's goroutine.
	reader  rows.Reader
	checked bool
	outcome *apiv1.QueryHost
}

// update is what a server has said since it was last looked at.
type update struct {
	chunks [][]byte
	size   int
	// ended comes with the job, or an error, or neither if it was never asked.
	ended bool
	job   *apiv1.Job
	err   error
}

// ask queries the targets and sends their answers. paid has been charged for the first job.
func (r *run) ask(ctx context.Context, targets []target, paid access.Principal) error {
	window := make(chan struct{}, min(len(targets), FanOutWindow))
	r.news = make(chan *host, cap(window))
	ctx, cancel := context.WithCancel(ctx)
	var wg sync.WaitGroup
	defer func() {
		cancel()
		wg.Wait()
		for len(r.news) > 0 {
			r.load.release((<-r.news).take().size)
		}
	}()
	wg.Go(func() {
		for i, t := range targets {
			if !acquire(ctx, window) {
				return
			}
			h := &host{target: t, outcome: &apiv1.QueryHost{Name: t.name, ServerId: t.serverID}}
			if r.full.Load() != nil {
				r.tell(h, func(u *update) { u.ended = true })
				continue
			}
			by := paid
			if i > 0 {
				by = r.awaitRate(ctx)
			}
			if !acquire(ctx, r.load.jobs) {
				return
			}
			wg.Go(func() { r.collect(ctx, by, h) })
		}
	})
	for left := len(targets); left > 0; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case h := <-r.news:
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

func acquire(ctx context.Context, places chan struct{}) bool {
	if ctx.Err() != nil {
		return false
	}
	select {
	case places <- struct{}{}:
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
		if err := r.load.hold(len(data)); err != nil {
			return err
		}
		r.tell(h, func(u *update) { u.chunks, u.size = append(u.chunks, data), u.size+len(data) })
		return nil
	})
	<-r.load.jobs
	r.tell(h, func(u *update) { u.ended, u.job, u.err = true, job, err })
}

func (r *run) tell(h *host, change func(*update)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if change(&h.unread); !h.hasNews {
		h.hasNews = true
		r.news <- h
	}
}

func (h *host) take() (u update) {
	h.mu.Lock()
	defer h.mu.Unlock()
	u, h.unread, h.hasNews = h.unread, update{}, false
	return u
}
