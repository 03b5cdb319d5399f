package engine

import (
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// DefaultWait is how long Wait blocks if the request has no timeout.
	DefaultWait = 30 * time.Second
	// watchPoll is how long a lost hint can keep a watcher waiting.
	watchPoll = 2 * time.Second
)

// watcher waits for changes to one job.
type watcher struct {
	jobID string
	queue *serverQueue
	// endOnly says to skip the changes that leave the job open.
	endOnly bool
	// changed holds the job as this gateway has just committed it, or nil if the job must be read.
	changed chan *recordv1.Job
}

func (qs *queueSet) watch(server fleet.Server, jobID string, endOnly bool) *watcher {
	w := &watcher{jobID: jobID, endOnly: endOnly, changed: make(chan *recordv1.Job, 1)}
	w.queue = qs.listen(server, func(q *serverQueue) { q.watchers = append(q.watchers, w) })
	return w
}

// notify replaces any notification that is still unread. It is called with the queue's mutex
// held, so there is one sender at a time and the send never blocks.
func (w *watcher) notify(record *recordv1.Job) {
	if w.endOnly && record != nil && jobs.Open(record.GetJob().GetState()) {
		return
	}
	select {
	case <-w.changed:
	default:
	}
	w.changed <- record
}

// stop removes the watcher. It does nothing if w is nil.
func (w *watcher) stop() {
	if w == nil {
		return
	}
	w.queue.mu.Lock()
	defer w.queue.mu.Unlock()
	w.queue.watchers = slices.DeleteFunc(w.queue.watchers, func(other *watcher) bool { return other == w })
}

// awaitEnd returns a job when it has ended. If the time is up first, or the store fails, it
// returns the last record that it knows.
func (r *Reader) awaitEnd(ctx context.Context, w *watcher, last *recordv1.Job, timeout time.Duration) *recordv1.Job {
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	for timedOut := false; !timedOut && jobs.Open(last.GetJob().GetState()); {
		var notified *recordv1.Job
		select {
		case <-ctx.Done():
			return last
		case <-timer.C:
			timedOut = true
		case notified = <-w.changed:
		}
		record, err := r.latest(ctx, w.jobID, notified)
		if err != nil {
			break
		}
		last = record
	}
	return last
}

// latest uses the notified record only if it is final. Otherwise it reads the job again, because
// a notification can be older than the last read.
func (r *Reader) latest(ctx context.Context, id string, notified *recordv1.Job) (*recordv1.Job, error) {
	if jobs.Final(notified.GetJob().GetState()) {
		return withParts(ctx, r.store, notified)
	}
	return readJob(ctx, r.store, id)
}

// track calls fn with a job, and again after each change. It returns when the job has ended, fn
// fails, or ctx ends.
func (r *Reader) track(
	ctx context.Context, p access.Principal, id string, endOnly bool, fn func(*recordv1.Job) error,
) error {
	record, err := r.find(ctx, p, id)
	if err != nil {
		return err
	}
	if err := fn(record); err != nil || !jobs.Open(record.GetJob().GetState()) {
		return err
	}
	w := r.queues.watch(serverOf(record), record.GetJob().GetId(), endOnly)
	defer w.stop()
	poll := time.NewTicker(watchPoll)
	defer poll.Stop()
	// The first pass reads the job again, because it may have changed before the watcher was added.
	var notified *recordv1.Job
	for {
		record, err := r.latest(ctx, w.jobID, notified)
		if err != nil {
			return err
		}
		if err := fn(record); err != nil || !jobs.Open(record.GetJob().GetState()) {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-poll.C:
			notified = nil
		case notified = <-w.changed:
		}
	}
}

// Wait returns a job when it has ended, or as it stands when the time is up.
func (r *Reader) Wait(ctx context.Context, p access.Principal, req *apiv1.WaitJobRequest) (*apiv1.Job, error) {
	timeout := DefaultWait
	if req.GetTimeout() != nil {
		timeout = min(req.GetTimeout().AsDuration(), Wait)
	}
	waiting, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var last *recordv1.Job
	err := r.track(waiting, p, req.GetId(), true, func(record *recordv1.Job) error {
		last = record
		return nil
	})
	if err != nil && waiting.Err() != nil && ctx.Err() == nil {
		return r.Get(ctx, p, req.GetId())
	}
	if err != nil {
		return nil, err
	}
	return r.describeWithOutput(ctx, p, last)
}

// Watch sends a job's changes and output until the job has ended. All of the output comes before
// the job's last state. A caller that falls behind the job's tail gets a chunk that states what it missed.
func (r *Reader) Watch(
	ctx context.Context, p access.Principal, req *apiv1.WatchJobRequest, send func(*apiv1.WatchJobResponse) error,
) error {
	var sent *apiv1.Job
	cursor := outputCursor{store: r.store, after: req.GetAfterSeq()}
	return r.track(ctx, p, req.GetId(), false, func(record *recordv1.Job) error {
		record = shownTo(p, record)
		err := cursor.advance(ctx, record, func(chunk *apiv1.OutputChunk) error {
			return send(&apiv1.WatchJobResponse{Update: &apiv1.WatchJobResponse_Output{Output: chunk}})
		})
		if err != nil || proto.Equal(sent, record.GetJob()) {
			return err
		}
		sent = record.GetJob()
		job, err := describe(record)
		if err != nil {
			return err
		}
		if result := job.GetResult(); result != nil && lifecycle.GapsUncounted(record) {
			sum, err := sumOutput(ctx, r.store, record)
			if err != nil {
				return err
			}
			result.Truncated = sum.skipped > 0
			result.SkippedBytes = sum.skipped
		}
		return send(&apiv1.WatchJobResponse{Update: &apiv1.WatchJobResponse_Job{Job: job}})
	})
}
