package engine

import (
	"context"
	"slices"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
)

// A job and the one that it comes after may be in different partitions, so no one
// commit covers both. The follower asks to be woken, and its own timer covers
// every way in which that can fail.

// follow asks a blocked job's predecessor to wake it.
func (s *Service) follow(ctx context.Context, follower *recordv1.Job) {
	id, after := follower.GetJob().GetId(), follower.GetJob().GetAfter()
	before, err := s.read(ctx, after)
	if err == nil {
		err = s.update(ctx, serverOf(before), func(ctx context.Context, t *txn) error {
			// Marking it changed wakes its followers if it has ended meanwhile.
			if e := t.load(ctx, after); e != nil && len(e.GetFollowers()) < Followers && !slices.Contains(e.GetFollowers(), id) {
				e.Followers, e.changed = append(e.Followers, id), true
			}
			return nil
		})
	}
	if err != nil {
		s.Logger.Debug("a job will look for its predecessor's end by itself", "job_id", id, "error", err)
	}
}

func (s *Service) followLoop(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case id := <-s.followers:
			if err := s.visit(ctx, id); err != nil {
				s.Logger.Debug("a job will look for its predecessor's end by itself", "job_id", id, "error", err)
			}
		}
	}
}

// predecessor reads how the job that a blocked one comes after stands.
func (s *Service) predecessor(ctx context.Context, follower *recordv1.Job) (func(*txn, *entry), error) {
	if !follower.GetBlocked() {
		return func(*txn, *entry) {}, nil
	}
	before, err := s.read(ctx, follower.GetJob().GetAfter())
	if err != nil && !fault.Is(err, fault.NotFound) {
		return nil, err
	}
	return func(t *txn, e *entry) {
		t.apply(e, audit.ByGateway, lifecycle.Predecessor{State: before.GetJob().GetState()})
	}, nil
}
