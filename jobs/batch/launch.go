package batch

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// launchGroup is how many jobs are enqueued between two reads of the batch. It bounds how many more are
// enqueued once the batch has been cancelled.
const launchGroup = 4 * callsAtOnce

// launcher enqueues the jobs of running targets that have none.
type launcher struct {
	*Service
	h       header
	request func() (*apiv1.CreateBatchRequest, error)
	by      func() (access.Principal, error)
}

// launch enqueues the targets' jobs, and returns the targets' states by position. A target that now has a job is
// running. One whose job must not or cannot be enqueued has a final outcome. Any other must be tried again.
func (s *Service) launch(ctx context.Context, h header, targets []target) (map[int]outcome, error) {
	l := &launcher{
		Service: s, h: h,
		request: sync.OnceValues(func() (*apiv1.CreateBatchRequest, error) { return s.request(ctx, h.ref) }),
		by:      sync.OnceValues(func() (access.Principal, error) { return s.creator(ctx, h) }),
	}
	outcomes := map[int]outcome{}
	for group := range slices.Chunk(targets, launchGroup) {
		err := l.launchAll(ctx, group, outcomes)
		if errors.Is(err, access.ErrEnqueueRate) {
			break // The next poll goes on.
		}
		if err != nil {
			return outcomes, err
		}
	}
	return outcomes, nil
}

// launchAll launches one group of targets, and adds their states to outcomes.
func (l *launcher) launchAll(ctx context.Context, group []target, outcomes map[int]outcome) error {
	results := make([]outcome, len(group))
	enqueued := make([]*apiv1.Job, len(group))
	var calls errgroup.Group
	calls.SetLimit(callsAtOnce)
	for i, t := range group {
		calls.Go(func() (err error) {
			enqueued[i], results[i], err = l.launchOne(ctx, t)
			return err
		})
	}
	callErr := calls.Wait()
	jobs := map[int]*apiv1.Job{}
	for i, t := range group {
		outcomes[t.position] = results[i]
		if enqueued[i] != nil && l.h.owns(enqueued[i]) {
			jobs[t.position] = enqueued[i]
		}
	}
	if len(jobs) == 0 {
		return callErr
	}
	err := l.withdrawSuperseded(ctx, jobs)
	if err == nil {
		l.h, err = l.load(ctx, l.h.ref)
	}
	return cmp.Or(err, callErr)
}

func (l *launcher) launchOne(ctx context.Context, t target) (*apiv1.Job, outcome, error) {
	started := cmp.Or(t.GetStartedAt(), l.h.record.GetWaveStartedAt())
	if time.Since(started.AsTime()) > l.Jobs.JobRetention {
		return nil, outcome{state: targetUnknown, reason: "no gateway ran the batch for longer than jobs are kept"}, nil
	}
	if l.h.cancelling() {
		return nil, outcome{state: targetCancelled, reason: reasons[batchCancelled]}, nil
	}
	req, err := l.request()
	if err != nil {
		return nil, outcome{}, err
	}
	job, err := l.enqueue(ctx, req, t)
	switch {
	case err == nil:
		return job, outcome{state: targetRunning}, nil
	case errors.Is(err, access.ErrEnqueueRate), ctx.Err() != nil, fault.Is(err, fault.Unavailable):
		return nil, outcome{}, err
	}
	return nil, refused(err), nil
}

func (l *launcher) enqueue(ctx context.Context, req *apiv1.CreateBatchRequest, t target) (*apiv1.Job, error) {
	p, err := l.by()
	if err != nil {
		return nil, err
	}
	one := jobRequest(req)
	one.ServerId = t.GetTarget().GetServerId()
	one.IdempotencyKey = t.GetJobKey()
	if l.h.batch().GetSigned() {
		order := new(apiv1.BatchOrder)
		if err := l.decrypt(l.h.targetSet().key(t.position), t.GetSealedOrder(), order); err != nil {
			return nil, err
		}
		one.Order, one.OrderSalt = order.GetOrder(), order.GetOrderSalt()
	}
	return l.Jobs.EnqueueOwned(ctx, p, l.h.owner(), one)
}

// withdrawSuperseded takes new jobs by their targets' positions. It withdraws the job of each target to which
// another gateway has given an outcome meanwhile, without seeing the job.
func (l *launcher) withdrawSuperseded(ctx context.Context, jobs map[int]*apiv1.Job) error {
	current, err := l.targetsAt(ctx, l.h, slices.Sorted(maps.Keys(jobs)))
	if err != nil {
		return err
	}
	var calls errgroup.Group
	calls.SetLimit(callsAtOnce)
	for _, t := range current {
		if t.GetTarget().GetJobId() == "" {
			calls.Go(func() error {
				_, err := l.withdraw(ctx, l.h, jobs[t.position], superseded)
				return err
			})
		}
	}
	return calls.Wait()
}

// withdrawLate takes targets that have just been given an outcome without a job. It withdraws any job that
// another gateway enqueued for them before it could see that outcome.
func (s *Service) withdrawLate(ctx context.Context, h header, targets []target) error {
	records, err := s.jobsOf(ctx, targets)
	for i := 0; err == nil && i < len(records); i++ {
		if job := records[i].GetJob(); job != nil && h.owns(job) {
			_, err = s.withdraw(ctx, h, job, superseded)
		}
	}
	return err
}
