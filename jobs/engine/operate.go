package engine

import (
	"context"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

// Cancel ends a job that has not started, and asks the agent to stop one that has.
func (s *Service) Cancel(ctx context.Context, p access.Principal, req *apiv1.CancelJobRequest) (*apiv1.Job, error) {
	return s.operate(store.WithReserve(ctx), p, req.GetId(), func(*txn) lifecycle.Event {
		return lifecycle.Cancel{By: p.Actor(), Reason: req.GetReason()}
	})
}

// Resolve gives an unknown or contradicted job the outcome that an operator found.
func (s *Service) Resolve(ctx context.Context, p access.Principal, req *apiv1.ResolveJobRequest) (*apiv1.Job, error) {
	return s.operate(ctx, p, req.GetId(), func(*txn) lifecycle.Event {
		return lifecycle.Resolve{State: req.GetState(), By: p.Actor(), Reason: req.GetReason(), Review: req.GetReview()}
	})
}

// Release lets a held job run.
func (s *Service) Release(ctx context.Context, p access.Principal, req *apiv1.ReleaseJobRequest) (*apiv1.Job, error) {
	return s.operate(ctx, p, req.GetId(), func(t *txn) lifecycle.Event {
		return lifecycle.Release{By: p.Actor(), AgentID: t.agent.GetAgent().GetAgentId()}
	})
}

// operate applies a caller's event to a job that the caller could have enqueued.
func (s *Service) operate(
	ctx context.Context, p access.Principal, id string, event func(*txn) lifecycle.Event,
) (*apiv1.Job, error) {
	record, err := s.find(ctx, p, id)
	if err != nil {
		return nil, err
	}
	order, err := signing.ReadOrder(record.GetOrder())
	if err != nil {
		return nil, err
	}
	if err := p.MayOrderWith(record.GetJob().GetType(), order.GetArgsJson()); err != nil {
		return nil, err
	}
	record, err = s.applyAs(ctx, p, record, event)
	if err != nil {
		return nil, err
	}
	return s.describeWithOutput(ctx, p, record)
}

// applyAs applies a principal's event to a job, and returns the job's record as it was committed.
func (s *Service) applyAs(
	ctx context.Context, p access.Principal, job *recordv1.Job, event func(*txn) lifecycle.Event,
) (*recordv1.Job, error) {
	id := job.GetJob().GetId()
	var committed *recordv1.Job
	err := s.queues.update(ctx, serverOf(job), func(ctx context.Context, t *txn) error {
		e, err := t.loadAndReconcile(ctx, id)
		if err != nil {
			return err
		}
		agent, err := t.agentEvenExpected(ctx)
		if err != nil {
			return err
		}
		// The server's labels may have changed since the caller read the job.
		if e == nil || !maySee(p, agent) {
			return noSuchJob(id)
		}
		t.tx.Confirm()
		committed = e.Job
		return t.apply(e, p.Actor(), event(t)).Err
	})
	if err != nil {
		return nil, err
	}
	return withParts(ctx, s.Store, committed)
}
