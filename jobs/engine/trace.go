package engine

import (
	"context"
	"crypto/rand"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// A job's trace:
//
//	caller
//	└─ enqueue
//	   ├─ queue           from the enqueue to the first attempt
//	   └─ dispatch        one for each send
//	      └─ execute …    the agent's, with its steps
//
// No span stays open while a job waits. The record holds the enqueue's context,
// and the rest is made afterwards, by whichever gateway is there then.

// traceEnqueue begins a job's trace. Without an exporter the job still gets a trace
// ID, the caller's if there is one, to find it by in logs and events.
func (s *Service) traceEnqueue(ctx context.Context, q *enqueueing) (_ context.Context, end func(*apiv1.Job, error)) {
	ctx, span := s.tracer.Start(ctx, "enqueue", trace.WithSpanKind(trace.SpanKindProducer))
	sc := span.SpanContext()
	if !sc.IsValid() {
		var ids trace.SpanContextConfig
		_, _ = rand.Read(ids.TraceID[:]) // never fails
		_, _ = rand.Read(ids.SpanID[:])
		sc = trace.NewSpanContext(ids)
	}
	q.traceID, q.traceparent = sc.TraceID().String(), telemetry.Traceparent(sc)
	return ctx, func(job *apiv1.Job, err error) {
		if err != nil {
			s.metrics.refused(err, "gateway")
			span.SetStatus(codes.Error, err.Error())
		} else if span.IsRecording() {
			span.SetAttributes(jobAttributes(job)...)
		}
		span.End()
	}
}

func jobAttributes(job *apiv1.Job) []attribute.KeyValue {
	return []attribute.KeyValue{
		attribute.String("yakgate.job.id", job.GetId()), attribute.String("yakgate.job.type", job.GetType()),
		attribute.String("yakgate.server.id", job.GetServerId()), attribute.String("yakgate.tenant.id", job.GetTenantId()),
	}
}

func (s *Service) startSpan(record *recordv1.Job, name string, options ...trace.SpanStartOption) trace.Span {
	ctx := trace.ContextWithSpanContext(context.Background(), telemetry.ParseTraceparent(record.GetTraceparent()))
	_, span := s.tracer.Start(ctx, name, append(options, trace.WithAttributes(jobAttributes(record.GetJob())...))...)
	return span
}

// traceDispatch records one send, and returns the context for the agent's spans.
func (s *Service) traceDispatch(record *recordv1.Job) string {
	if !s.Tracing.Enabled() {
		return record.GetTraceparent()
	}
	span := s.startSpan(record, "dispatch", trace.WithSpanKind(trace.SpanKindProducer), trace.WithAttributes(
		attribute.String("yakgate.cmd.id", record.GetCmdId()), attribute.Int("yakgate.attempt", int(record.GetJob().GetAttempts()))))
	defer span.End()
	return telemetry.Traceparent(span.SpanContext())
}

// traceWait records the wait in the queue, once it is over.
func (t *txn) traceWait(e *entry, step lifecycle.Entry) {
	dispatched := step.Type == audit.JobDispatched && step.Details["attempt"] == "1"
	neverSent := !lifecycle.Open(step.State) && e.GetJob().GetAttempts() == 0
	if !t.Tracing.Enabled() || !dispatched && !neverSent {
		return
	}
	span := t.startSpan(e.Job, "queue", trace.WithTimestamp(e.GetJob().GetCreatedAt().AsTime()))
	if neverSent {
		span.SetStatus(codes.Error, e.GetJob().GetError().GetMessage())
	}
	span.End(trace.WithTimestamp(t.now))
}

func (s *Service) relaySpans(record *recordv1.Job, agent *recordv1.Agent, spans []*agentv1.Span) {
	if sc := telemetry.ParseTraceparent(record.GetTraceparent()); sc.IsSampled() {
		a := agent.GetAgent()
		s.Tracing.Relay(sc.TraceID(), telemetry.AgentResource{
			ServerID: a.GetServerId(), AgentID: a.GetAgentId(), Name: a.GetName(), Version: a.GetAgentVersion(),
		}, spans)
	}
}
