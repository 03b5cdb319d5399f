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
	"github.com/yakgate/yakgate/signing"
)

// ExternalJob is a running job of a guest. A guest has no journal and checks no
// signature, so the gateway checks the order and takes the one start in its name.
type ExternalJob struct {
	ID, Type string
	// Args is JSON, with any secrets.
	Args string
	// With no outcome by the Deadline, the job becomes unknown.
	StartedAt, Deadline time.Time
	// Fresh is set in the one result of Carry that started the job.
	Fresh bool
}

// StartNext starts the next job of the guest whose turn has come, and once that is
// durable lists all that are running. It starts one at most, since a reply may have
// room for no more.
func (s *Service) StartNext(ctx context.Context, claim *fleet.Claim) ([]ExternalJob, error) {
	var errands []ExternalJob
	var inDoubt bool
	err := s.update(ctx, claim.Server, func(ctx context.Context, t *txn) error {
		if err := claim.Check(t.agent); err != nil {
			return err
		}
		if errands, inDoubt = nil, t.queue.GetInDoubt() > 0; inDoubt {
			return nil
		}
		if len(t.queue.GetStop()) > 0 { // no guest can be told
			t.queue.Stop, t.queue.changed = nil, true
		}
		t.promote(ctx)
		started := false
		for _, attempt := range t.queue.attempts() {
			if e := t.load(ctx, attempt.GetJobId()); e != nil && (!started || e.state() == lifecycle.Running) {
				if errand, ok := t.start(e); ok {
					errands, started = append(errands, errand), started || errand.Fresh
				}
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if inDoubt { // nothing can say whether a job from a backup has run since
		err = s.eachOpen(ctx, claim.Server, func(t *txn, e *entry) {
			t.apply(e, audit.ByGateway, lifecycle.Journal{CompleteSince: t.now})
		})
	}
	return errands, err
}

// start reports whether the job is running afterwards.
func (t *txn) start(e *entry) (ExternalJob, bool) {
	request, err := t.verifiedRequest(e)
	fresh := e.state() != lifecycle.Running
	if err == nil && fresh {
		err = carries(t.agent.GetAgent(), request.GetType(), request.GetRequiredCapabilities())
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

func (t *txn) verifiedRequest(e *entry) (*agentv1.CommandRequest, error) {
	request, err := t.request(e)
	if err != nil {
		return nil, err
	}
	order, err := signing.OpenOrder(request.GetOrder(), signing.PublicKey(t.Keys.CommandKey()))
	if err == nil && (order.GetJobId() != e.id || order.GetServerId() != t.srv.id.ID) {
		err = fault.New(fault.InvalidSignature, "the job's record holds the order of another job; check who can write to the store")
	}
	return request, err
}

// FinishExternal ends a guest's running or unknown job, which succeeded unless there is a
// failure. Any other ID is ignored.
func (s *Service) FinishExternal(ctx context.Context, claim *fleet.Claim, id string, outcome *agentv1.Outcome, failure error) error {
	if canonical, _, err := locate(id); err != nil || canonical != id {
		return nil //nolint:nilerr // what a guest calls a job may be anything
	}
	return s.update(ctx, claim.Server, func(ctx context.Context, t *txn) error {
		if err := claim.Check(t.agent); err != nil {
			return err
		}
		if e := t.load(ctx, id); e != nil && (e.state() == lifecycle.Running || e.state() == lifecycle.Unknown) {
			t.apply(e, audit.ByAgent(claim.AgentID), lifecycle.Finish{Outcome: outcome, Error: fault.From(failure).Proto()})
		}
		return nil
	})
}

// carries returns nil if a guest's protocol can take the command to it.
func carries(a *apiv1.Agent, commandType string, required []string) error {
	if !slices.Contains(a.GetAllowedCommands(), commandType) {
		return fault.New(fault.CapabilityMissing,
			"%s speaks %s, which cannot carry %.80q to it; it takes %s. The selector host/protocol=%s leaves such agents out",
			a.GetName(), a.GetProtocol(), commandType, cmp.Or(strings.Join(a.GetAllowedCommands(), " and "), "no jobs"), fleet.Native,
		).With("protocol", a.GetProtocol())
	}
	for _, capability := range required {
		if !slices.Contains(a.GetCapabilities(), capability) {
			return remedy.CapabilityMissing.Of(fault.New(fault.CapabilityMissing, "%s lacks the capability %q", a.GetName(), capability))
		}
	}
	return nil
}
