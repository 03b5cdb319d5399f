package batch

import (
	"context"
	"strings"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// PauseBatch lets the running targets finish, and starts no others.
func (s *Service) PauseBatch(
	ctx context.Context, p access.Principal, req *apiv1.PauseBatchRequest,
) (*apiv1.Batch, error) {
	return s.operate(ctx, p, req.GetId(), func(h header) error {
		switch h.state() {
		case running:
			h.batch().State, h.batch().StateReason = paused, "paused by "+p.Actor()
		case paused:
		default:
			return fault.New(fault.WrongState, "the batch is %s, so it has no wave left to hold back", h.stateName())
		}
		return nil
	})
}

// PauseAll pauses every running batch of every tenant. It needs only the Store and
// the Keys.
func (s *Service) PauseAll(ctx context.Context, reason string) error {
	for p := range store.Partition(store.Partitions) {
		open, err := s.open(ctx, p)
		if err != nil {
			return err
		}
		for _, at := range open {
			_, err := s.update(ctx, at, audit.ByGateway, func(_ *store.Txn, h header) error {
				if h.state() == running {
					h.batch().State, h.batch().StateReason = paused, reason
				}
				return nil
			})
			if err != nil && !isLost(err) {
				return err
			}
		}
	}
	return nil
}

// ResumeBatch undoes PauseBatch.
func (s *Service) ResumeBatch(
	ctx context.Context, p access.Principal, req *apiv1.ResumeBatchRequest,
) (*apiv1.Batch, error) {
	return s.operate(ctx, p, req.GetId(), func(h header) error {
		if h.state() != paused && h.state() != running {
			return remedy.BatchNotPaused.Of(fault.New(fault.WrongState,
				"the batch is %s, and only a paused one can be resumed", h.stateName()))
		}
		h.batch().State, h.batch().StateReason = running, ""
		return nil
	})
}

// CancelBatch cancels the jobs of the present wave, and skips the other targets.
// A batch that has ended stays as it is.
func (s *Service) CancelBatch(
	ctx context.Context, p access.Principal, req *apiv1.CancelBatchRequest,
) (*apiv1.Batch, error) {
	return s.operate(ctx, p, req.GetId(), func(h header) error {
		if !h.ended() && !h.cancelling() {
			h.stop(cancelled, strings.TrimSuffix("cancelled by "+p.Actor()+": "+req.GetReason(), ": "))
		}
		return nil
	})
}

// operate changes a batch, if the caller has the right to run its command.
func (s *Service) operate(
	ctx context.Context, p access.Principal, id string, change func(header) error,
) (*apiv1.Batch, error) {
	h, err := s.find(ctx, p, id)
	if err != nil {
		return nil, err
	}
	var args string
	if len(p.CommandTypes) > 0 { // a key with no such limit can stop even a batch whose request is lost
		req, err := s.request(ctx, h.ref)
		if err != nil {
			return nil, err
		}
		args = req.GetArgsJson()
	}
	if err := p.MayOrderWith(h.batch().GetType(), args); err != nil {
		return nil, err
	}
	h, err = s.update(ctx, h.ref, p.Actor(), func(_ *store.Txn, h header) error { return change(h) })
	if err != nil {
		return nil, err
	}
	return s.describe(ctx, p, h)
}
