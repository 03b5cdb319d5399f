package batch

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The causes for which a batch withdraws a job.
const (
	noCause        = recordv1.CancelCause_CANCEL_CAUSE_UNSPECIFIED
	serverOffline  = recordv1.CancelCause_CANCEL_CAUSE_SERVER_OFFLINE
	serverLost     = recordv1.CancelCause_CANCEL_CAUSE_SERVER_LOST
	startTimeout   = recordv1.CancelCause_CANCEL_CAUSE_START_TIMEOUT
	batchCancelled = recordv1.CancelCause_CANCEL_CAUSE_OWNER_CANCELLED
	superseded     = recordv1.CancelCause_CANCEL_CAUSE_SUPERSEDED
)

// reasons has the text of each cause.
var reasons = map[recordv1.CancelCause]string{
	serverOffline:  "the host went offline before its job was sent",
	serverLost:     "the host went away before its job started",
	startTimeout:   "the job did not start in time",
	batchCancelled: "its batch was cancelled",
	superseded:     "its batch has gone on without it",
}

// reasonRunes bounds a target's reason. Its job has the whole error.
const reasonRunes = 300

// outcome is a target's next state. The zero outcome leaves it as it is.
type outcome struct {
	state         apiv1.TargetState
	reason, jobID string
}

func (o outcome) final() bool {
	return o.state != apiv1.TargetState_TARGET_STATE_UNSPECIFIED && o.state != targetRunning
}

func clip(reason string) string { return fmt.Sprintf("%.*s", reasonRunes, reason) }

// refused is the outcome of a target whose job is refused.
func refused(refusal error) outcome {
	return outcome{state: targetFailed, reason: clip(fault.From(refusal).Proto().GetMessage())}
}

func offlineReason(a *apiv1.Agent) string {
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

func (s *Service) withdraw(
	ctx context.Context, h header, job *apiv1.Job, cause recordv1.CancelCause,
) (*recordv1.Job, error) {
	return s.Jobs.Withdraw(ctx, access.ServicePrincipal(h.tenant, serviceName),
		engine.Withdrawal{Owner: h.owner(), JobID: job.GetId(), Cause: cause, Reason: reasons[cause]})
}

// review decides a target's state from its job. Before it gives up on a server, it withdraws
// a job that has not started, so that the job cannot start later.
func (s *Service) review(ctx context.Context, h header, record *recordv1.Job, agent *apiv1.Agent) (outcome, error) {
	job := record.GetJob()
	if !h.owns(job) {
		return outcome{state: targetFailed, reason: "its idempotency key already belongs to job " + job.GetId()}, nil
	}
	plan := h.plan()
	if h.cancelling() {
		plan.Soak = 0
	}
	verdict := plan.Evaluate(observe(job, agent), time.Now())
	if cause := causeToWithdraw(h, job, verdict); cause != noCause {
		var err error
		record, err = s.withdraw(ctx, h, job, cause)
		if err != nil {
			return outcome{}, err
		}
		verdict = plan.Evaluate(observe(record.GetJob(), agent), time.Now())
	}
	state, reason := classify(record, verdict, h.cancelling())
	return outcome{state, clip(reason), job.GetId()}, nil
}

func observe(job *apiv1.Job, agent *apiv1.Agent) waves.Observation {
	presence := fleet.PresenceOf(agent)
	switch job.GetState() {
	case lifecycle.Succeeded:
		return waves.Observation{Phase: waves.Applied, Since: job.GetFinishedAt().AsTime(), Presence: presence}
	case lifecycle.Running:
		return waves.Observation{Phase: waves.Working, Since: job.GetStartedAt().AsTime(), Presence: presence}
	default:
		return waves.Observation{Phase: waves.Offered, Since: job.GetCreatedAt().AsTime(), Presence: presence}
	}
}

// causeToWithdraw returns why a job must be withdrawn now, or noCause.
func causeToWithdraw(h header, job *apiv1.Job, verdict waves.Verdict) recordv1.CancelCause {
	switch {
	case !jobs.Open(job.GetState()), job.GetCancelRequested():
		return noCause
	case h.cancelling():
		return batchCancelled
	case job.GetState() == lifecycle.Running:
		return noCause // a command that outlives its connection is left to finish
	}
	return causeOf(job, verdict)
}

// causeOf returns why a verdict gives up on a job that has not started, or noCause.
func causeOf(job *apiv1.Job, verdict waves.Verdict) recordv1.CancelCause {
	switch {
	case verdict == waves.TimedOut:
		return startTimeout
	case verdict == waves.WentOffline && job.GetAttempts() == 0:
		return serverOffline
	case verdict == waves.WentOffline:
		return serverLost
	}
	return noCause
}

// withdrawnFor returns the cause for which the batch cancelled a job before it started, or noCause.
func withdrawnFor(record *recordv1.Job, verdict waves.Verdict) recordv1.CancelCause {
	job := record.GetJob()
	switch {
	case job.GetState() != lifecycle.Cancelled, job.GetStartedAt() != nil:
		return noCause
	case record.GetCancelCause() == noCause && job.GetOwner() == nil:
		return causeOf(job, verdict) // v0.1.0 stored no cause, so it is worked out again
	}
	return record.GetCancelCause()
}

func classify(record *recordv1.Job, verdict waves.Verdict, cancelling bool) (apiv1.TargetState, string) {
	job, cause := record.GetJob(), withdrawnFor(record, verdict)
	state, message := job.GetState(), job.GetError().GetMessage()
	switch {
	case jobs.NeedsReview(job):
		return targetUnknown, "its agent reported another outcome than an operator had"
	case verdict == waves.Succeeded:
		return targetSucceeded, ""
	case verdict == waves.WentOffline && state == lifecycle.Succeeded:
		return targetSilent, "the host went away after its job had succeeded"
	case verdict == waves.WentOffline && jobs.Open(state):
		return targetSilent, "the host went away, and its job may be running still"
	case state == lifecycle.Succeeded, jobs.Open(state):
		return targetRunning, ""
	case state == lifecycle.Unknown:
		return targetUnknown, message
	case state == lifecycle.Expired:
		return targetSilent, reasons[startTimeout]
	case cause == startTimeout, cause == serverLost:
		return targetSilent, reasons[cause]
	case cause == serverOffline:
		return targetOffline, reasons[cause]
	case state == lifecycle.Cancelled && cancelling:
		return targetCancelled, reasons[batchCancelled]
	}
	return targetFailed, cmp.Or(message, job.GetResult().GetSummary())
}
