package engine

import (
	"context"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// A follower is a job that comes after another job, its predecessor. The two may be in different
// partitions, so no one commit covers both. The follower asks to be woken when its predecessor
// ends. If that fails in any way, the sweeper finds the follower by its own timer.
//
// A follower that an operator's verdict has released asks to be woken too. If the agent contradicts
// that verdict, the follower is cancelled unless it has started by then.

// followerBacklog bounds the followers that wait to be woken. Any more are left to their timers.
const followerBacklog = 4096

const followerNotWoken = "cannot wake a job at its predecessor's end; the sweeper will do it"

// normalizeAfter returns the canonical form of a request's after, which is a job's ID or a prefix of one.
func normalizeAfter(text string) (string, error) {
	if prefix, ok := idprefix.Parse(text); ok || text == "" {
		return prefix, nil
	}
	id, _, err := parseJobID(text)
	if err != nil {
		return "", fault.Field("after", "%w", err)
	}
	return id, nil
}

// findPredecessor reads the job that a submission comes after, and puts that job's whole ID in the request.
// If After names no job, or several, that refuses only a new job. A repeat must still find its first job.
func (r *Reader) findPredecessor(ctx context.Context, sub *submission) error {
	sub.afterAsGiven = sub.GetAfter()
	if sub.GetAfter() == "" {
		return nil
	}
	if sub.GetOrder() != nil && !isJobID(sub.GetAfter()) {
		return fault.Field("after", "must be a whole ID in a request that has a signed order")
	}
	record, err := r.find(ctx, sub.by, sub.GetAfter())
	switch {
	case err == nil:
		sub.After = record.GetJob().GetId()
		sub.predecessor = lifecycle.PredecessorOf(record.GetJob())
	case fault.Is(err, fault.InvalidArgs), fault.Is(err, fault.NotFound):
		sub.badAfter = fault.Field("after", "%w", err)
	default:
		return err
	}
	return nil
}

// asRepeatOf returns a submission's request as it is compared with the job that has its idempotency key. A
// prefix in After stands for the job that it named the first time, whatever it names now.
func (sub *submission) asRepeatOf(first *apiv1.Job) *apiv1.EnqueueJobRequest {
	if sub.afterAsGiven == "" || !strings.HasPrefix(first.GetAfter(), sub.afterAsGiven) {
		return sub.EnqueueJobRequest
	}
	req := proto.CloneOf(sub.EnqueueJobRequest)
	req.After = first.GetAfter()
	return req
}

// readPredecessor returns the status of the job that follower must run after. It returns nil if that status cannot
// affect follower.
func readPredecessor(ctx context.Context, s store.Store, follower *recordv1.Job) (*lifecycle.Predecessor, error) {
	job := follower.GetJob()
	if job.GetAfter() == "" || !jobs.Open(job.GetState()) || job.GetState() == lifecycle.Running {
		return nil, nil
	}
	record, err := readState(ctx, s, job.GetAfter())
	switch {
	case isDamaged(err) && !follower.GetBlocked():
		return nil, nil // The follower has been released, and its own timers must go on.
	case err != nil && !fault.Is(err, fault.NotFound):
		return nil, err
	}
	upgradeCopy(record)
	return new(lifecycle.PredecessorOf(record.GetJob())), nil
}

// mustFollow reports whether a job that was just enqueued depends on what its predecessor does next.
func mustFollow(follower *recordv1.Job, predecessor lifecycle.Predecessor) bool {
	return follower.GetBlocked() || predecessor.Resolved && jobs.Open(follower.GetJob().GetState())
}

// follow asks a job's predecessor to wake the job when the predecessor ends, or its outcome changes.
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
