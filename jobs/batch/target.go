package batch

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Why a batch withdraws a job. The job keeps the reason, which is how a gateway
// that takes over tells a withdrawn job from one that an operator cancelled.
const (
	whyOffline   = "the host went offline before its job was sent"
	whyVanished  = "the host went away before its job started"
	whyLate      = "the job did not start in time"
	whyCancelled = "its batch was cancelled"
)

// reasonRunes bounds a target's reason. Its job has the whole error.
const reasonRunes = 300

// outcome is a target's next state. The zero outcome leaves it as it is.
type outcome struct {
	state         apiv1.TargetState
	reason, jobID string
}

func (o outcome) final() bool { return o.state > targetRunning }

func clip(reason string) string { return fmt.Sprintf("%.*s", reasonRunes, reason) }

func absence(a *apiv1.Agent) string {
	state := strings.ToLower(strings.TrimPrefix(a.GetState().String(), "AGENT_STATE_"))
	return fmt.Sprintf("the host has been %s since %s", state, a.GetStateSince().AsTime().Format(time.RFC3339))
}

// jobRequest is what a batch asks of each target.
func jobRequest(req *apiv1.CreateBatchRequest) *apiv1.EnqueueJobRequest {
	return &apiv1.EnqueueJobRequest{
		Type: req.GetType(), Args: req.GetArgs(), ArgsJson: req.GetArgsJson(), IdempotencyKey: req.GetIdempotencyKey(),
		TimeoutSec: req.GetTimeoutSec(), ExpiresSec: req.GetExpiresSec(),
		RequiredCapabilities: req.GetRequiredCapabilities(), Lane: req.GetLane(), Metadata: req.GetMetadata(),
	}
}

// launcher returns the function that deals with a running target that has no job.
func (s *Service) launcher(ctx context.Context, h header) func(target) (outcome, error) {
	request := sync.OnceValues(func() (*apiv1.CreateBatchRequest, error) { return s.request(ctx, h.ref) })
	creator := sync.OnceValues(func() (access.Principal, error) { return s.creator(ctx, h) })
	return func(t target) (outcome, error) {
		if time.Since(h.record.GetWaveStartedAt().AsTime()) > s.Jobs.JobRetention {
			return outcome{state: targetUnknown, reason: "no gateway ran the batch for longer than jobs are kept"}, nil
		}
		if h.cancelling() {
			return outcome{state: targetCancelled, reason: whyCancelled}, nil
		}
		req, err := request()
		if err != nil {
			return outcome{}, err
		}
		p, err := creator()
		if err == nil {
			err = s.enqueue(ctx, h, p, req, t)
		}
		if err == nil || ctx.Err() != nil || fault.Is(err, fault.Unavailable) {
			return outcome{}, err
		}
		return outcome{state: targetFailed, reason: clip(fault.From(err).Proto().GetMessage())}, nil
	}
}

func (s *Service) enqueue(ctx context.Context, h header, p access.Principal, req *apiv1.CreateBatchRequest, t target) error {
	if s.Access.Admit(p) != nil {
		return nil //nolint:nilerr // past the tenant's rate, it is left to a later step
	}
	one := jobRequest(req)
	one.ServerId, one.IdempotencyKey = t.GetTarget().GetServerId(), t.GetJobKey()
	if h.batch().GetSigned() {
		order := new(apiv1.BatchOrder)
		if err := s.decrypt(h.targetKey(t.position), t.GetSealedOrder(), order); err != nil {
			return err
		}
		one.Order, one.OrderSalt = order.GetOrder(), order.GetOrderSalt()
	}
	job, err := s.Jobs.Enqueue(ctx, p, one)
	if err != nil {
		return err
	}
	// Another gateway may have closed the target meanwhile, as one that has no job.
	current, err := s.targets(ctx, h.ref, t.position, t.position+1)
	if err == nil && current[0].GetTarget().GetJobId() == "" && h.owns(job) {
		_, err = s.withdraw(ctx, h, job, "its batch has gone on without it")
	}
	return err
}

func (s *Service) withdraw(ctx context.Context, h header, job *apiv1.Job, why string) (*apiv1.Job, error) {
	if job.GetCancelRequested() {
		return job, nil
	}
	return s.Jobs.Cancel(ctx, access.System(h.tenant), &apiv1.CancelJobRequest{Id: job.GetId(), Reason: why})
}

// review judges a target by its job. One that has not started is withdrawn before
// its host is given up, so that it cannot start later.
func (s *Service) review(ctx context.Context, h header, job *apiv1.Job, agent *apiv1.Agent) (outcome, error) {
	if !h.owns(job) {
		return outcome{state: targetFailed, reason: "its idempotency key already belongs to job " + job.GetId()}, nil
	}
	plan := h.plan()
	if h.cancelling() {
		plan.Soak = 0
	}
	verdict := plan.Judge(sight(job, agent), time.Now())
	if why := whyWithdraw(h, job, verdict); why != "" {
		var err error
		if job, err = s.withdraw(ctx, h, job, why); err != nil {
			return outcome{}, err
		}
		verdict = plan.Judge(sight(job, agent), time.Now())
	}
	state, reason := classify(job, verdict, h.cancelling())
	return outcome{state, clip(reason), job.GetId()}, nil
}

func sight(job *apiv1.Job, agent *apiv1.Agent) waves.Observation {
	seen := waves.Observation{Phase: waves.Offered, Since: job.GetCreatedAt().AsTime(), Presence: fleet.PresenceOf(agent)}
	if job.GetState() == lifecycle.Succeeded {
		seen.Phase, seen.Since = waves.Applied, job.GetFinishedAt().AsTime()
	} else if job.GetState() == lifecycle.Running {
		seen.Phase, seen.Since = waves.Working, job.GetStartedAt().AsTime()
	}
	return seen
}

func whyWithdraw(h header, job *apiv1.Job, verdict waves.Verdict) string {
	switch {
	case !lifecycle.Open(job.GetState()):
		return ""
	case h.cancelling():
		return whyCancelled
	case job.GetState() == lifecycle.Running:
		return "" // a command that outlives its connection is left to finish
	case verdict == waves.Late:
		return whyLate
	case verdict == waves.Vanished && job.GetAttempts() == 0:
		return whyOffline
	case verdict == waves.Vanished:
		return whyVanished
	}
	return ""
}

func classify(job *apiv1.Job, verdict waves.Verdict, cancelling bool) (apiv1.TargetState, string) {
	state, message := job.GetState(), job.GetError().GetMessage()
	withdrawn := func(why string) bool { return state == lifecycle.Cancelled && strings.HasSuffix(message, why) }
	switch {
	case verdict == waves.Succeeded:
		return targetSucceeded, ""
	case verdict == waves.Vanished && state == lifecycle.Succeeded:
		return targetSilent, "the host went away after its job had succeeded"
	case verdict == waves.Vanished && lifecycle.Open(state):
		return targetSilent, "the host went away, and its job may be running still"
	case state == lifecycle.Succeeded, lifecycle.Open(state):
		return targetRunning, ""
	case state == lifecycle.Unknown:
		return targetUnknown, message
	case state == lifecycle.Expired, withdrawn(whyLate):
		return targetSilent, whyLate
	case withdrawn(whyVanished):
		return targetSilent, whyVanished
	case withdrawn(whyOffline):
		return targetOffline, whyOffline
	case state == lifecycle.Cancelled && cancelling:
		return targetCancelled, whyCancelled
	}
	return targetFailed, cmp.Or(message, job.GetResult().GetSummary())
}
