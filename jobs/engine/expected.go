package engine

import (
	"context"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
)

// A caller may enqueue a job for a server that has not enrolled, if a token names the server's ID. The job then has no
// agent. It gets the server's first agent when it is next loaded, or ends when no token can enrol the server.

// Tokens knows the enrolment tokens that name a server's ID.
type Tokens interface {
	Prospect(context.Context, fleet.Server) (fleet.Prospect, error)
}

// noTokens stands in for Config.Tokens.
type noTokens struct{}

func (noTokens) Prospect(context.Context, fleet.Server) (fleet.Prospect, error) {
	return fleet.Prospect{Ended: fault.New(fault.Cancelled, "no token can enrol the server")}, nil
}

// submitToExpected is submitTo for a server ID that may have no agent yet. It returns errNotAServerID if no token
// names the ID, or if the job is of a kind that cannot wait.
func (s *Service) submitToExpected(ctx context.Context, serverID string, sub *submission) (*recordv1.Job, error) {
	if sub.interactive || sub.owner != nil {
		return nil, errNotAServerID
	}
	prospect, err := s.Tokens.Prospect(ctx, fleet.Server{TenantID: sub.by.TenantID, ID: serverID})
	if err != nil {
		return nil, err
	}
	if prospect.TokenID == "" {
		return nil, errNotAServerID
	}
	sub.prospect = &prospect
	return s.submitTo(ctx, serverID, sub)
}

// target returns the agent that a submission is for, or the record that its expected server would get.
func (t *txn) target(ctx context.Context, sub *submission) (*recordv1.Agent, error) {
	if t.agent != nil || sub.prospect == nil {
		if t.agent == nil || t.agent.GetDecommissioned() || !maySee(sub.by, t.agent) {
			return nil, errNotAServerID
		}
		return t.agent, nil
	}
	stored, err := t.agentEvenExpected(ctx)
	if err != nil {
		return nil, err
	}
	// The new record replaces the stored one, whose labels decide who sees the earlier jobs.
	expected := fleet.NewExpected(t.server, sub.prospect.Labels)
	if !maySee(sub.by, expected) || stored != nil && !maySee(sub.by, stored) {
		return nil, fleet.NoSuchAgent(sub.GetServerId())
	}
	return expected, nil
}

// agentEvenExpected returns the server's agent, or else its record as an expected server, or else nil.
func (t *txn) agentEvenExpected(ctx context.Context) (*recordv1.Agent, error) {
	if t.agent != nil {
		return t.agent, nil
	}
	expected := new(recordv1.Agent)
	found, err := t.tx.Load(ctx, t.server.ExpectedKey(), expected)
	if err != nil {
		return nil, readError{err}
	}
	if !found {
		return nil, nil
	}
	return expected, nil
}

// checkExpected refuses a new job that cannot wait for its server to enrol.
func checkExpected(sub *submission) error {
	if ended := sub.prospect.Ended; ended != nil {
		return fault.New(fault.NotFound,
			"no agent has the server ID %s, and %s; make a new token for that ID", sub.GetServerId(), ended.Message)
	}
	// Only the agent can say which args of a custom command are secret, and those must not be stored in the clear.
	if _, builtin := commandspec.Builtin(sub.GetType()); !builtin {
		var known []string
		for _, spec := range commandspec.Builtins() {
			known = append(known, spec.Type)
		}
		return fault.Field("type", "%.64q is not a built-in command%s, and the server's own commands are not known "+
			"until it has enrolled; enqueue it then", sub.GetType(), fault.Suggest(sub.GetType(), known))
	}
	return nil
}

// awaitEnrolment makes a new job wait for its expected server.
func (t *txn) awaitEnrolment(e *entry, expected *recordv1.Agent, prospect fleet.Prospect) {
	e.AwaitedEnrolment = &recordv1.AwaitedEnrolment{LabelsHash: fleet.LabelsHash(prospect.Labels)}
	t.applyProspect(e, prospect)
	// Each job writes the record, so that a prune which has found no jobs cannot delete it afterwards.
	t.tx.Save(t.server.ExpectedKey(), expected)
}

// applyProspect tells a job what has become of its server's tokens. The prospect must have been read before the
// transaction began. An enrolment registers the agent before it spends the token, so a job then never sees a spent token
// without its agent.
func (t *txn) applyProspect(e *entry, prospect fleet.Prospect) {
	if prospect.Ended != nil {
		t.apply(e, audit.ByGateway, lifecycle.NeverEnrolled{Reason: prospect.Ended})
		return
	}
	t.apply(e, audit.ByGateway, lifecycle.StillExpected{Until: prospect.Until})
}

// ReconcileExpected ends the jobs that wait for a server if no token can enrol it any more. The sweeper does the same
// within a minute, so nothing is left undone if the caller dies.
func (s *Service) ReconcileExpected(ctx context.Context, server fleet.Server) error {
	record, err := s.Fleet.RecordEvenExpected(ctx, server.TenantID, server.ID)
	if fault.Is(err, fault.NotFound) {
		return nil
	}
	if err != nil || !fleet.IsExpected(record.GetAgent()) {
		return err
	}
	prospect, err := s.Tokens.Prospect(ctx, server)
	if err != nil || prospect.Ended == nil {
		return err
	}
	return s.queues.eachOpen(ctx, server, func(t *txn, e *entry) {
		t.reconcile(e)
		t.applyProspect(e, prospect)
	})
}
