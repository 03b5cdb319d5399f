package engine

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// ExternalJob is a running job of an external agent. Such an agent has no journal and checks no
// signature. So the gateway checks the order, and takes the job's one start on the agent's behalf.
type ExternalJob struct {
	ID, Type string
	// Args is JSON, and includes any secrets.
	Args string
	// The job becomes unknown if it has no outcome by the Deadline.
	StartedAt, Deadline time.Time
	// Fresh is set only in the result of the call of StartNext that started the job.
	Fresh bool
}

// StartNext starts an external agent's next job. Once that is durable, it returns all of the
// agent's running jobs. It starts at most one job, because a reply may have room for only one.
func (s *Service) StartNext(ctx context.Context, claim *fleet.Claim) ([]ExternalJob, error) {
	var running []ExternalJob
	var restored bool
	err := s.queues.update(ctx, claim.Server, func(ctx context.Context, t *txn) error {
		if err := claim.Check(t.agent); err != nil {
			return err
		}
		running = nil
		restored = t.lanes.GetInDoubt() > 0
		if restored {
			return nil
		}
		t.lanes.takeStops() // an external agent cannot be told to drop a job
		if _, err := t.promote(ctx); err != nil {
			return err
		}
		t.tx.AfterCommit(func() { creditAttempts(claim, t) })
		started := false
		for _, attempt := range t.lanes.attempts() {
			e, err := t.loadForRequest(ctx, attempt.GetJobId())
			if err != nil && !isDamaged(err) {
				return err
			}
			if e == nil || started && e.state() != lifecycle.Running {
				continue
			}
			if job, ok := t.startExternal(e); ok {
				running = append(running, job)
				started = started || job.Fresh
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if restored { // without a journal, nothing can say whether a job from a backup has run since
		err = s.queues.eachOpen(ctx, claim.Server, func(t *txn, e *entry) {
			t.reconcile(e)
			t.apply(e, audit.ByGateway, lifecycle.Journal{CompleteSince: t.now})
		})
	}
	return running, err
}

// startExternal starts a job unless it is running already, and reports whether it is running afterwards.
func (t *txn) startExternal(e *entry) (ExternalJob, bool) {
	request, err := t.orders.verifiedRequest(e)
	fresh := e.state() != lifecycle.Running
	if err == nil && fresh {
		err = checkExternalSupport(t.agent.GetAgent(), request.GetType(), request.GetRequiredCapabilities())
	}
	if err != nil {
		t.apply(e, audit.ByGateway, lifecycle.Undeliverable{Reason: fault.From(err)})
		return ExternalJob{}, false
	}
	if fresh {
		id := uuid.New()
		t.apply(e, audit.ByGateway, lifecycle.StartRequested{Start: &agentv1.Start{Id: id[:]}})
	}
	started := e.GetJob().GetStartedAt().AsTime()
	return ExternalJob{
		ID: e.id, Type: request.GetType(), Args: cmp.Or(request.GetSecrets().GetArgsJson(), request.GetArgsJson()),
		StartedAt: started, Deadline: started.Add(seconds(request.GetTimeoutSec())), Fresh: fresh,
	}, e.state() == lifecycle.Running
}

// FinishExternal ends an external agent's running, unknown or resolved job. The job has succeeded if
// failure is nil. The ID comes from the agent and may be anything, so the ID of no such job is ignored.
func (s *Service) FinishExternal(
	ctx context.Context, claim *fleet.Claim, id string, outcome *agentv1.Outcome, failure error,
) error {
	if !isJobID(id) {
		return nil
	}
	// An external agent may report an outcome only once, so it is stored even if the agent has disconnected.
	return s.queues.update(context.WithoutCancel(ctx), claim.Server, func(ctx context.Context, t *txn) error {
		if err := claim.Check(t.agent); err != nil {
			return err
		}
		e, err := t.loadAndReconcile(ctx, id)
		if e != nil && (e.state() == lifecycle.Running || e.state() == lifecycle.Unknown || e.GetJob().GetResolvedBy() != "") {
			finish := lifecycle.Finish{Outcome: outcome, Error: fault.From(failure).Proto()}
			actor := audit.ByAgent(claim.AgentID)
			if outcome == nil { // The agent has said nothing: the gateway could not send the job.
				actor = audit.ByGateway
			}
			t.apply(e, actor, finish)
		}
		return err
	})
}

// checkExternalSupport refuses a command that an external agent's protocol or capabilities do not support.
func checkExternalSupport(a *apiv1.Agent, commandType string, required []string) error {
	if !slices.Contains(a.GetAllowedCommands(), commandType) {
		supported := cmp.Or(strings.Join(a.GetAllowedCommands(), " and "), "no jobs")
		return fault.New(fault.CapabilityMissing, "%s speaks %s, which cannot carry %.80q to it; it takes %s. "+
			"The selector host/protocol=%s leaves such agents out",
			a.GetName(), a.GetProtocol(), commandType, supported, fleet.Native,
		).With("protocol", a.GetProtocol())
	}
	for _, capability := range required {
		if !slices.Contains(a.GetCapabilities(), capability) {
			missing := fault.New(fault.CapabilityMissing, "%s lacks the capability %q", a.GetName(), capability)
			return remedy.CapabilityMissing.Of(missing)
		}
	}
	return nil
}
