package certrenew

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/fleet/problem"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// failedJobError is the error of an attempt whose job has ended without success.
type failedJobError struct{ job *apiv1.Job }

// cancelledJobError is a failedJobError that starts no problem, because somebody asked for it.
type cancelledJobError struct{ failedJobError }

// Error does not quote the job's own error, which may hold the command's output.
func (f failedJobError) Error() string {
	return fmt.Sprintf("%s job %s is %s, with %s",
		f.job.GetType(), f.job.GetId(), lifecycle.Word(f.job.GetState()), f.job.GetError().GetCode())
}

// startProblem records a failed attempt as a problem, unless the certificate has one. The first failure
// counts, because the next attempt may be half a day away.
func (s *Service) startProblem(ctx context.Context, agent *apiv1.Agent, cert *agentv1.SiteCertificate, cause error) {
	failure := fleet.RenewalFailure{Certificate: cert}
	failed, hasFailed := errors.AsType[failedJobError](cause)
	_, isCancelled := errors.AsType[cancelledJobError](cause)
	switch {
	case hasFailed:
		failure.JobID, cause = failed.job.GetId(), failed
	case isCancelled:
		return
	case fault.IsRetryable(cause):
		return // No job could be stored just now, and the next round tries again.
	}
	if !(problem.State{Open: agent.GetProblems()}).MayStart(problem.RenewalFailing, cert.GetName()) {
		return
	}
	failure.Message = fmt.Sprintf("the certificate %s expires at %s, and its renewal is failing: %.300s",
		cert.GetName(), cert.GetNotAfter().AsTime().Format(time.RFC3339), cause.Error())
	server := fleet.Server{TenantID: agent.GetTenantId(), ID: agent.GetServerId()}
	if err := s.Fleet.NoteRenewalFailure(ctx, server, renewerOf(agent).Actor(), failure); err != nil {
		s.Logger.Debug("a failed renewal is not stored as a problem yet", "server_id", server.ID, "error", err)
	}
}
