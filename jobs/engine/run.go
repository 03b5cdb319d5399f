package engine

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/trace"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// runGrace is how long past a job's timeout RunAndWait waits for the job.
const runGrace = 3 * time.Second

// AuditRead writes the one audit event that stands for a request's transient jobs.
// If details has a server_id, the event is among that server's events.
func (s *Service) AuditRead(ctx context.Context, p access.Principal, details map[string]string) error {
	event := &apiv1.Event{
		Type: audit.ReadRequested, Actor: p.Actor(), Details: details,
		TenantId: p.TenantID, ServerId: details["server_id"],
	}
	partition := store.PartitionOf(p.TenantID)
	if event.GetServerId() != "" {
		partition = store.PartitionOf(p.TenantID, event.GetServerId())
	}
	if sc := trace.SpanContextFromContext(ctx); sc.HasTraceID() {
		event.TraceId = sc.TraceID().String()
	}
	return store.Update(ctx, s.Store, partition, func(tx *store.Txn) error {
		audit.Append(tx, event)
		return nil
	})
}

// RunAndWait runs a job for a caller who is waiting now, and returns the job when it has ended.
// The job's output is passed to output, if that is not nil, and is never in the result.
//
// It fails at once if the agent is not connected, and it cancels the job if the caller gives up.
// A read-only job that uses no other command's permission is transient. Such a job has no audit
// events, so the caller must call AuditRead.
func (s *Service) RunAndWait(
	ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest, output func(*apiv1.OutputChunk) error,
) (*apiv1.Job, error) {
	req = proto.CloneOf(req)
	// The agent checks expiry on its own clock, which may be ClockSkew ahead.
	req.ExpiresSec = int32(max(min(2*wirelimit.ClockSkew, s.JobRetention), time.Second) / time.Second)
	sub := &submission{by: p, interactive: true}
	record, err := s.submit(ctx, sub, req)
	if sub.changing && errors.Is(err, store.ErrUnknown) {
		unknown := fault.New(fault.OutcomeUnknown, "%w, so the command may run", store.ErrUnknown)
		return nil, remedy.EnqueueUnconfirmed.Of(unknown)
	}
	if err != nil {
		return nil, err
	}
	id := record.GetJob().GetId()
	timeout := seconds(record.GetJob().GetTimeoutSec()) + runGrace
	waiting, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	cursor := outputCursor{store: s.Store}
	agentCheckedAt := time.Now()
	err = s.track(waiting, p, id, output == nil, func(latest *recordv1.Job) error {
		record = latest
		if output != nil {
			if err := cursor.advance(waiting, record, output); err != nil {
				return err
			}
		}
		if !jobs.Open(record.GetJob().GetState()) || time.Since(agentCheckedAt) < watchPoll/2 {
			return nil
		}
		agentCheckedAt = time.Now()
		agent, err := s.Fleet.Record(waiting, p.TenantID, record.GetJob().GetServerId())
		if err == nil && !agent.GetAgent().GetConnected() {
			return notConnected(agent.GetAgent())
		}
		return err
	})
	switch {
	case err == nil && output != nil && record.GetOutputExpired():
		return nil, fault.Retry(fault.Timeout,
			"the answer was dropped before it had been read; read faster, or ask fewer servers at once")
	case err == nil:
		return describe(record)
	}
	// If the cancel fails, the job's expiry or timeout ends the job.
	giveUp := &apiv1.CancelJobRequest{Id: id, Reason: "its caller has stopped waiting"}
	cancelled, _ := s.Cancel(context.WithoutCancel(ctx), p, giveUp)
	if ctx.Err() == nil && errors.Is(waiting.Err(), context.DeadlineExceeded) {
		err = fault.Retry(fault.Timeout, "the agent has not answered within %s", timeout)
	}
	neverStarted := cancelled.GetState() == lifecycle.Cancelled && cancelled.GetStartedAt() == nil
	if record.GetReadOnly() || neverStarted {
		return nil, err
	}
	return nil, fault.New(fault.OutcomeUnknown,
		"%s; the command may have run, and job %s will say", fault.From(err).Message, id).With("job_id", id)
}

func notConnected(agent *apiv1.Agent) error {
	return remedy.AgentNotConnected.Of(fault.Retry(fault.Unavailable, "%s is not connected", agent.GetName()))
}
