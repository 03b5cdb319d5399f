package engine

import (
	"context"
	"crypto/rand"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/yakgate/yakgate/internal/base/telemetry"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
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
// No span stays open while a job waits. The job's record holds the context of the enqueue span.
// Each later span is made after the fact, by the gateway that commits that step.

// traceEnqueue begins a job's trace, and returns the function that ends the span. Even without an
// exporter the job gets a trace ID, by which it can be found in logs and events. That is the
// caller's trace ID if the caller has one.
func (o *observer) traceEnqueue(ctx context.Context, sub *submission) (context.Context, func(*apiv1.Job, error)) {
	ctx, span := o.tracer.Start(ctx, "enqueue", trace.WithSpanKind(trace.SpanKindProducer))
	sc := span.SpanContext()
	if !sc.IsValid() {
		var ids trace.SpanContextConfig
		_, _ = rand.Read(ids.TraceID[:]) // never fails
		_, _ = rand.Read(ids.SpanID[:])
		sc = trace.NewSpanContext(ids)
	}
	sub.traceID = sc.TraceID().String()
	sub.traceparent = telemetry.Traceparent(sc)
	return ctx, func(job *apiv1.Job, err error) {
		if err != nil {
			o.refused(err, "gateway")
			span.SetStatus(codes.Error, err.Error())
		} else if span.IsRecording() {
			span.SetAttributes(jobAttributes(job)...)
		}
		span.End()
	}
}

func jobAttributes(job *apiv1.Job) []attribute.KeyValue {
	return []attribute.KeyValue{
		attribute.String("yakgate.job.id", job.GetId()),
		attribute.String("yakgate.job.type", job.GetType()),
		attribute.String("yakgate.server.id", job.GetServerId()),
		attribute.String("yakgate.tenant.id", job.GetTenantId()),
	}
}

func (o *observer) startSpan(record *recordv1.Job, name string, options ...trace.SpanStartOption) trace.Span {
	ctx := trace.ContextWithSpanContext(context.Background(), telemetry.ParseTraceparent(record.GetTraceparent()))
	options = append(options, trace.WithAttributes(jobAttributes(record.GetJob())...))
	_, span := o.tracer.Start(ctx, name, options...)
	return span
}

// traceDispatch records one send, and returns the context for the agent's spans.
func (o *observer) traceDispatch(record *recordv1.Job) string {
	if !o.tracing.Enabled() {
		return record.GetTraceparent()
	}
	span := o.startSpan(record, "dispatch", trace.WithSpanKind(trace.SpanKindProducer), trace.WithAttributes(
		attribute.String("yakgate.cmd.id", record.GetCmdId()),
		attribute.Int("yakgate.attempt", int(record.GetJob().GetAttempts())),
	))
	defer span.End()
	return telemetry.Traceparent(span.SpanContext())
}

// traceWait records the job's wait in the queue, if this event ends it.
func (o *observer) traceWait(record *recordv1.Job, event lifecycle.Entry, now time.Time) {
	neverSent := !jobs.Open(event.State) && record.GetJob().GetAttempts() == 0
	if !o.tracing.Enabled() || !isFirstAttempt(event) && !neverSent {
		return
	}
	span := o.startSpan(record, "queue", trace.WithTimestamp(record.GetJob().GetCreatedAt().AsTime()))
	if neverSent {
		span.SetStatus(codes.Error, record.GetJob().GetError().GetMessage())
	}
	span.End(trace.WithTimestamp(now))
}

func (o *observer) relaySpans(record *recordv1.Job, a *apiv1.Agent, spans []*agentv1.Span) {
	if sc := telemetry.ParseTraceparent(record.GetTraceparent()); sc.IsSampled() {
		o.tracing.Relay(sc.TraceID(), telemetry.AgentResource{
			ServerID: a.GetServerId(), AgentID: a.GetAgentId(), Name: a.GetName(), Version: a.GetAgentVersion(),
		}, spans)
	}
}
