package telemetry

import (
	"maps"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/sdk/instrumentation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const agentService = "yak-agent"

// AgentResource says which agent made some spans.
type AgentResource struct{ ServerID, AgentID, Name, Version string }

// Relay queues an agent's finished spans for export, and keeps their IDs. It does not block. It drops spans that
// lack an ID or a time, and spans beyond the limit for one job.
func (t *Tracing) Relay(traceID trace.TraceID, agent AgentResource, spans []*agentv1.Span) {
	if !t.Enabled() || !traceID.IsValid() || len(spans) == 0 {
		return
	}
	service := resource.NewSchemaless(
		attribute.String("service.name", agentService),
		attribute.String("service.version", truncate(agent.Version)),
		attribute.String("service.instance.id", truncate(agent.AgentID)),
		attribute.String("host.name", truncate(agent.Name)),
		attribute.String("yakgate.server_id", truncate(agent.ServerID)))
	for _, s := range spans[:min(len(spans), wirelimit.RelayedSpans)] {
		// A stub is the SDK's only way to make a span with a given ID and resource.
		stub := tracetest.SpanStub{
			Name:                 truncate(s.GetName()),
			SpanContext:          spanContext(traceID, s.GetSpanId()),
			Parent:               spanContext(traceID, s.GetParentSpanId()),
			SpanKind:             trace.SpanKindInternal,
			StartTime:            s.GetStartedAt().AsTime(),
			EndTime:              s.GetEndedAt().AsTime(),
			Resource:             service,
			InstrumentationScope: instrumentation.Scope{Name: agentService},
		}
		if !stub.SpanContext.IsValid() || !s.GetStartedAt().IsValid() || !s.GetEndedAt().IsValid() {
			continue
		}
		if stub.EndTime.Before(stub.StartTime) { // the host's clock was stepped
			stub.EndTime = stub.StartTime
		}
		if s.GetError() != "" {
			stub.Status = sdktrace.Status{Code: codes.Error, Description: truncate(s.GetError())}
		}
		keys := slices.Sorted(maps.Keys(s.GetAttributes()))
		for _, key := range keys[:min(len(keys), SpanAttributes)] {
			stub.Attributes = append(stub.Attributes, attribute.String(truncate(key), truncate(s.GetAttributes()[key])))
		}
		stub.DroppedAttributes = len(keys) - len(stub.Attributes)
		t.queue.OnEnd(stub.Snapshot())
	}
}

func spanContext(traceID trace.TraceID, id []byte) trace.SpanContext {
	if len(id) != len(trace.SpanID{}) {
		return trace.SpanContext{}
	}
	return trace.NewSpanContext(trace.SpanContextConfig{TraceID: traceID, SpanID: trace.SpanID(id), TraceFlags: trace.FlagsSampled})
}

// truncate shortens text and keeps it valid UTF-8, because OTLP refuses a whole batch that contains invalid text.
// It returns a copy, so that a queued span does not keep a long original in memory.
func truncate(text string) string {
	return strings.Clone(strings.ToValidUTF8(text[:min(len(text), SpanTextBytes)], ""))
}
