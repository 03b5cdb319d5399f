package jobs

import (
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/jobs/lifecycle"
	"github.com/yakgate/yakgate/internal/limits"
	"github.com/yakgate/yakgate/internal/proto/recordv1"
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
	id string
	// endOnly spares it this gateway's changes that leave the job open.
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
	w := &watcher{id: record.GetJob().GetId(), endOnly: endOnly, changed: make(chan *recordv1.Job, 1)}
	var home *server
	s.listen(serverOf(record), func(srv *server) {
		home, srv.watchers = srv, append(srv.watchers, w)
		w.notify(nil) // it may have changed since it was read
	})
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		home.watchers = slices.DeleteFunc(home.watchers, func(other *watcher) bool { return other == w })
	}()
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
		// Only an end is taken on trust: any other news may be older than the last read.
		if record == nil || !lifecycle.Settled(record.GetJob().GetState()) {
			if record, err = s.read(ctx, w.id); err != nil {
				return err
			}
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
		patience = min(req.GetTimeout().AsDuration(), limits.Wait)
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
	after, chunks := req.GetAfterSeq(), uint32(0)
	return s.track(ctx, p, req.GetId(), false, func(record *recordv1.Job) (err error) {
		if record.GetOutputChunks() != chunks && !record.GetOutputExpired() {
			chunks = record.GetOutputChunks()
			after, err = s.eachChunk(ctx, record, after, func(chunk *apiv1.OutputChunk) error {
				return send(&apiv1.WatchJobResponse{Update: &apiv1.WatchJobResponse_Output{Output: chunk}})
			})
		}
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
