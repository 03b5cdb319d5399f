package engine

import (
	"context"
	"slices"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// A follower is a job that comes after another job, its predecessor. The two may be in different
// partitions, so no one commit covers both. The follower asks to be woken when its predecessor
// ends. If that fails in any way, the sweeper finds the follower by its own timer.

// followerBacklog bounds the followers that wait to be woken. Any more are left to their timers.
const followerBacklog = 4096

const followerNotWoken = "cannot wake a job at its predecessor's end; the sweeper will do it"

// follow asks a blocked job's predecessor to wake the job when the predecessor ends.
func (s *Service) follow(ctx context.Context, follower *apiv1.Job) {
	id, after := follower.GetId(), follower.GetAfter()
	predecessor, err := readState(ctx, s.Store, after)
	if err == nil {
		err = s.queues.each(ctx, serverOf(predecessor), []string{after}, func(_ *txn, e *entry) {
			if len(e.GetFollowers()) < Followers && !slices.Contains(e.GetFollowers(), id) {
				e.Followers = append(e.Followers, id)
				e.changed = true // if the predecessor has ended meanwhile, this wakes its followers
			}
		})
	}
	if err != nil {
		s.Logger.Debug(followerNotWoken, "job_id", id, "error", err)
	}
}

// wakeFollowers visits each job whose predecessor has just ended, until ctx ends.
func (s *Service) wakeFollowers(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case id := <-s.queues.env.followers:
			if err := s.sweeper.visit(ctx, id); err != nil {
				s.Logger.Debug(followerNotWoken, "job_id", id, "error", err)
			}
		}
	}
}
