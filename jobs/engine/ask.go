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
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// askGrace is how long past its timeout a reader waits for a job.
const askGrace = 3 * time.Second

// AuditRead writes the one audit event that stands for a request's transient jobs.
// With the detail server_id it is among that server's events.
func (s *Service) AuditRead(ctx context.Context, p access.Principal, details map[string]string) error {
	event := &apiv1.Event{Type: audit.ReadRequested, Actor: p.Actor(), TenantId: p.TenantID, ServerId: details["server_id"], Details: details}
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

// RunAndWait runs a job for a reader who is waiting now, and returns it when it is no longer
// open. Its output goes to output, if that is not nil, and not into the result.
//
// It does not wait for an agent that is away, and the job is cancelled if the reader
// gives up. A job that is read-only, and uses no other command's permission, is
// transient: the caller covers it with NoteRequest.
func (s *Service) RunAndWait(ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest, output func(*apiv1.OutputChunk) error) (*apiv1.Job, error) {
	req = proto.CloneOf(req)
	// The agent judges expiry by its own clock, which may be this far ahead.
	req.ExpiresSec = int32(max(min(2*wirelimit.ClockSkew, s.JobRetention), time.Second) / time.Second)
	q := &enqueueing{by: p, asked: true}
	record, err := s.accept(ctx, q, req)
	if q.changing && errors.Is(err, store.ErrUnknown) {
		return nil, remedy.EnqueueUnconfirmed.Of(fault.New(fault.OutcomeUnknown, "%w, so the command may run", store.ErrUnknown))
	}
	if err != nil {
		return nil, err
	}
	id, patience := record.GetJob().GetId(), seconds(record.GetJob().GetTimeoutSec())+askGrace
	waiting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	read, looked := outputReader{Service: s}, time.Now()
	err = s.track(waiting, p, id, output == nil, func(latest *recordv1.Job) error {
		if record = latest; output != nil {
			if err := read.more(waiting, record, output); err != nil {
				return err
			}
		}
		if !lifecycle.Open(record.GetJob().GetState()) || time.Since(looked) < watchPoll/2 {
			return nil
		}
		looked = time.Now()
		agent, err := s.Fleet.Record(waiting, p.TenantID, record.GetJob().GetServerId())
		if err == nil && !agent.GetAgent().GetConnected() {
			err = notConnected(agent)
		}
		return err
	})
	switch {
	case err == nil && output != nil && record.GetOutputExpired():
		return nil, fault.Retry(fault.Timeout, "the answer was dropped before it had been read; read faster, or ask fewer servers at once")
	case err == nil:
		return s.describe(ctx, record, false)
	}
	// If this fails, the job's expiry or timeout ends it.
	cancelled, _ := s.Cancel(context.WithoutCancel(ctx), p, &apiv1.CancelJobRequest{Id: id, Reason: "its reader has gone"})
	if ctx.Err() == nil && errors.Is(waiting.Err(), context.DeadlineExceeded) {
		err = fault.Retry(fault.Timeout, "the agent has not answered within %s", patience)
	}
	if neverStarted := cancelled.GetState() == lifecycle.Cancelled && cancelled.GetStartedAt() == nil; !record.GetReadOnly() && !neverStarted {
		err = fault.New(fault.OutcomeUnknown, "%s; the command may have run, and job %s will say", fault.From(err).Message, id).With("job_id", id)
	}
	return nil, err
}

func notConnected(agent *recordv1.Agent) error {
	return remedy.AgentNotConnected.Of(fault.Retry(fault.Unavailable, "%s is not connected", agent.GetAgent().GetName()))
}
