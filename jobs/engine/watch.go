package engine

import (
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// DefaultWait is how long Wait blocks unless told.
	DefaultWait = 30 * time.Second
	// watchPoll is how long a lost hint can keep a watcher waiting.
	watchPoll = 2 * time.Second
)

// watcher waits for changes to one job.
type watcher struct {
	id   string
	home *server
	// endOnly spares it the changes that leave the job open.
	endOnly bool
	// changed holds the job as this gateway has just committed it, or nil when it
	// must be read. Only notify sends, under Service.mu.
	changed chan *recordv1.Job
}

func (w *watcher) notify(record *recordv1.Job) {
	if w.endOnly && record != nil && lifecycle.Open(record.GetJob().GetState()) {
		return
	}
	select {
	case <-w.changed:
	default:
	}
	w.changed <- record
}

func (s *Service) watch(id fleet.Server, jobID string, endOnly bool) *watcher {
	w := &watcher{id: jobID, endOnly: endOnly, changed: make(chan *recordv1.Job, 1)}
	s.listen(id, func(srv *server) { w.home, srv.watchers = srv, append(srv.watchers, w) })
	return w
}

// unwatch takes nil too.
func (s *Service) unwatch(w *watcher) {
	if w == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	w.home.watchers = slices.DeleteFunc(w.home.watchers, func(other *watcher) bool { return other == w })
}

// awaitEnd returns a job that has ended, or the latest known of it when the time is
// up or the store fails.
func (s *Service) awaitEnd(ctx context.Context, w *watcher, last *recordv1.Job, patience time.Duration) *recordv1.Job {
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for over := false; !over && lifecycle.Open(last.GetJob().GetState()); {
		var record *recordv1.Job
		select {
		case <-ctx.Done():
			return last
		case <-timer.C:
			over = true
		case record = <-w.changed:
		}
		record, err := s.latest(ctx, w, record)
		if err != nil {
			break
		}
		last = record
	}
	return last
}

// latest takes only an end on trust: any other news may be older than the last read.
func (s *Service) latest(ctx context.Context, w *watcher, news *recordv1.Job) (*recordv1.Job, error) {
	if news != nil && lifecycle.Settled(news.GetJob().GetState()) {
		return news, nil
	}
	return s.read(ctx, w.id)
}

// track calls fn with a job, and again after each change, until the job is no
// longer open, fn fails, or ctx ends.
func (s *Service) track(ctx context.Context, p access.Principal, id string, endOnly bool, fn func(*recordv1.Job) error) error {
	record, err := s.Record(ctx, p, id)
	if err != nil {
		return err
	}
	if err := fn(record); err != nil || !lifecycle.Open(record.GetJob().GetState()) {
		return err
	}
	w := s.watch(serverOf(record), record.GetJob().GetId(), endOnly)
	defer s.unwatch(w)
	s.mu.Lock()
	w.notify(nil) // it may have changed since it was read
	s.mu.Unlock()
	poll := time.NewTicker(watchPoll)
	defer poll.Stop()
	for lifecycle.Open(record.GetJob().GetState()) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-poll.C:
			record = nil
		case record = <-w.changed:
		}
		if record, err = s.latest(ctx, w, record); err != nil {
			return err
		}
		if err := fn(record); err != nil {
			return err
		}
	}
	return nil
}

// Wait returns a job when it is no longer open, or as it is when the time is up.
func (s *Service) Wait(ctx context.Context, p access.Principal, req *apiv1.WaitJobRequest) (*apiv1.Job, error) {
	patience := DefaultWait
	if req.GetTimeout() != nil {
		patience = min(req.GetTimeout().AsDuration(), Wait)
	}
	waiting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var last *recordv1.Job
	err := s.track(waiting, p, req.GetId(), true, func(record *recordv1.Job) error {
		last = record
		return nil
	})
	if err != nil && waiting.Err() != nil && ctx.Err() == nil {
		return s.Get(ctx, p, req.GetId())
	}
	if err != nil {
		return nil, err
	}
	return s.describe(ctx, last, true)
}

// Watch sends a job's changes and output until it is no longer open. All of the
// output comes before the job's last state.
func (s *Service) Watch(ctx context.Context, p access.Principal, req *apiv1.WatchJobRequest, send func(*apiv1.WatchJobResponse) error) error {
	var sent *apiv1.Job
	read := outputReader{Service: s, after: req.GetAfterSeq()}
	return s.track(ctx, p, req.GetId(), false, func(record *recordv1.Job) error {
		err := read.more(ctx, record, func(chunk *apiv1.OutputChunk) error {
			return send(&apiv1.WatchJobResponse{Update: &apiv1.WatchJobResponse_Output{Output: chunk}})
		})
		if err != nil || proto.Equal(sent, record.GetJob()) {
			return err
		}
		sent = record.GetJob()
		job, err := s.describe(ctx, record, false)
		if err != nil {
			return err
		}
		return send(&apiv1.WatchJobResponse{Update: &apiv1.WatchJobResponse_Job{Job: job}})
	})
}

// outputReader follows one job's output.
type outputReader struct {
	*Service
	after  uint64
	chunks uint32
}

// more passes on what the job has printed since the last call.
func (r *outputReader) more(ctx context.Context, record *recordv1.Job, fn func(*apiv1.OutputChunk) error) (err error) {
	if record.GetOutputChunks() != r.chunks && !record.GetOutputExpired() {
		r.chunks = record.GetOutputChunks()
		r.after, err = r.eachChunk(ctx, record, r.after, fn)
	}
	return err
}
