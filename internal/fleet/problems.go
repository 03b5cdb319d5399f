package fleet

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet/problem"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func problemsOf(tenantID string) string { return problemPrefix + tenantID + "/" }

func (s Server) problemKey(p *apiv1.Problem) string {
	return problemPrefix + s.String() + "/" + strconv.Itoa(int(p.GetKind())) + "/" + p.GetSubject()
}

func problemDetails(p *apiv1.Problem) map[string]string {
	details := map[string]string{
		"kind": problem.Word(p.GetKind()), "subject": p.GetSubject(), "message": p.GetMessage(),
		"since": p.GetSince().AsTime().Format(time.RFC3339),
	}
	if p.GetJobId() != "" {
		details["job_id"] = p.GetJobId()
	}
	return details
}

// startProblem opens a problem and logs that, unless it is open or there is no room. It reports whether it did.
func (e *edit) startProblem(actor string, p *apiv1.Problem) bool {
	if !problem.StateOf(e.Agent).MayStart(p.GetKind(), p.GetSubject()) {
		return false
	}
	a := e.GetAgent()
	p.Since = timestamppb.Now()
	a.Problems = append(a.Problems, p)
	e.tx.Put(e.server.problemKey(p), nil)
	e.log(audit.ProblemStarted, actor, problemDetails(p))
	return true
}

// clearProblem clears a problem and logs that, if it is open. It reports whether it did.
func (e *edit) clearProblem(actor string, kind apiv1.ProblemKind, subject string, why problem.Reason) bool {
	p := problem.StateOf(e.Agent).Find(kind, subject)
	if p == nil {
		return false
	}
	a := e.GetAgent()
	// The list is copied, so that a caller may range over it meanwhile.
	a.Problems = slices.DeleteFunc(slices.Clone(a.Problems), func(other *apiv1.Problem) bool { return other == p })
	e.tx.Delete(e.server.problemKey(p))
	details := problemDetails(p)
	details["reason"] = string(why)
	e.log(audit.ProblemCleared, actor, details)
	return true
}

// clearAllProblems is for an agent that will report nothing more.
func (e *edit) clearAllProblems(actor string) {
	for _, p := range e.GetAgent().GetProblems() {
		e.clearProblem(actor, p.GetKind(), p.GetSubject(), problem.AgentRevoked)
	}
	e.Expectations = nil
}

// applyChange makes a change that heartbeats have called for.
func (e *edit) applyChange(c problem.Change) {
	by := audit.ByAgent(e.GetAgent().GetAgentId())
	switch c.Action {
	case problem.Start:
		e.startProblem(by, &apiv1.Problem{Kind: c.Kind, Subject: c.Subject, Message: c.Message})
	case problem.Recover:
		e.clearProblem(by, c.Kind, c.Subject, problem.Recovered)
	case problem.Remove:
		e.clearProblem(by, c.Kind, c.Subject, problem.Removed)
		if c.Kind == problem.ServiceDown {
			delete(e.Expectations, c.Subject)
		}
	case problem.Expect:
		problem.SetExpectation(e.Agent, c.Subject, problem.ShouldRun)
	}
}

// NoteServiceJob records that a job has left a service running, or has stopped it. A service that a job has
// stopped is no problem. A repeat changes nothing. It does nothing for an agent that is over its budget.
func (c *Claim) NoteServiceJob(ctx context.Context, service string, running bool) error {
	p := c.presence
	if p.budgets.admit(c.Server, forJobReport) > 0 {
		return nil
	}
	return update(ctx, p.chargedTo(c.Server), c.Server, func(e *edit) error {
		if err := c.Check(e.Agent); err != nil {
			return err
		}
		name := problem.ReportedName(e.GetAgent().GetServiceStates(), service)
		if name == "" {
			return nil
		}
		e.tx.AfterCommit(func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			c.tracker.Reset(name)
			c.noteStored(e.Agent)
		})
		expected, cleared := problem.ShouldRun, false
		if !running {
			expected = problem.StoppedOnPurpose
			cleared = e.clearProblem(audit.ByAgent(c.AgentID), problem.ServiceDown, name, problem.StoppedByJob)
		}
		if problem.SetExpectation(e.Agent, name, expected) || cleared {
			e.save()
		}
		return nil
	})
}

// DismissProblem clears the problem of a service that was stopped on purpose.
func (d *Directory) DismissProblem(ctx context.Context, c Caller, req *apiv1.DismissProblemRequest) (*apiv1.Agent, error) {
	return d.operate(ctx, c, req.GetName(), func(e *edit) error {
		service := cmp.Or(problem.ReportedName(e.GetAgent().GetServiceStates(), req.GetSubject()), req.GetSubject())
		if !e.clearProblem(c.Actor, problem.ServiceDown, service, problem.Dismissed) {
			return fault.New(fault.WrongState, "%q has no problem with a service %.80q; only a stopped service can be "+
				"dismissed, and other problems clear when they are put right", e.GetAgent().GetName(), req.GetSubject())
		}
		problem.SetExpectation(e.Agent, service, problem.StoppedOnPurpose)
		notifyHolder(e.tx, e.GetAgent()) // Its claim keeps the problems.
		return nil
	})
}

// RenewalFailure is a failed attempt to renew a site's certificate.
type RenewalFailure struct {
	Certificate *agentv1.SiteCertificate
	// Message must not quote a job's output. JobID is empty if no job could be made.
	Message, JobID string
}

// NoteRenewalFailure starts the problem of a certificate, unless the agent has replaced that certificate
// meanwhile. The commit that stores the renewed certificate clears the problem.
func (d *Directory) NoteRenewalFailure(ctx context.Context, server Server, actor string, f RenewalFailure) error {
	if len(f.Certificate.GetName()) > wirelimit.NameBytes {
		return fault.New(fault.LimitExceeded, "a certificate's name may have %d bytes", wirelimit.NameBytes)
	}
	s := d.store
	if d.presence != nil {
		// The agent chooses its certificates, so it pays. A later round notes a failure that must wait.
		if d.presence.budgets.admit(server, forHost) > 0 {
			return nil
		}
		s = d.presence.chargedTo(server)
	}
	return update(store.WithShare(ctx, store.PresenceShare), s, server, func(e *edit) error {
		inventory, err := e.loadInventory(ctx)
		if err != nil || e.GetAgent().GetState() == revoked {
			return err
		}
		current := certificateNamed(inventory, f.Certificate.GetName())
		if !current.GetAutoRenew() || current.GetSerial() != f.Certificate.GetSerial() {
			return nil
		}
		if e.startProblem(actor, &apiv1.Problem{
			Kind: problem.RenewalFailing, Subject: current.GetName(), Message: f.Message, JobId: f.JobID,
		}) {
			e.save()
		}
		return nil
	})
}

// clearRenewals clears the problems of the certificates that a new inventory has replaced, or does not renew.
func (e *edit) clearRenewals(before, after *agentv1.Host) {
	by := audit.ByAgent(e.GetAgent().GetAgentId())
	for _, p := range e.GetAgent().GetProblems() {
		if p.GetKind() != problem.RenewalFailing {
			continue
		}
		switch current := certificateNamed(after, p.GetSubject()); {
		case current != nil && current.GetSerial() != certificateNamed(before, p.GetSubject()).GetSerial():
			e.clearProblem(by, p.GetKind(), p.GetSubject(), problem.Recovered)
		case !current.GetAutoRenew():
			e.clearProblem(by, p.GetKind(), p.GetSubject(), problem.Removed)
		}
	}
}

func certificateNamed(h *agentv1.Host, name string) *agentv1.SiteCertificate {
	for _, certificate := range h.GetCertificates() {
		if certificate.GetName() == name {
			return certificate
		}
	}
	return nil
}

// serverOfProblemKey returns the server's ID from the key of one of a tenant's problems.
func serverOfProblemKey(tenantID, key string) string {
	id, _, _ := strings.Cut(strings.TrimPrefix(key, problemsOf(tenantID)), "/")
	return id
}
