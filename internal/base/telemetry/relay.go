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

// Relay queues an agent's finished spans for export under their own IDs. It does
// not wait. Spans without an ID or times are dropped, and so is any excess.
func (t *Tracing) Relay(traceID trace.TraceID, agent AgentResource, spans []*agentv1.Span) {
	if !t.Enabled() || !traceID.IsValid() || len(spans) == 0 {
		return
	}
	service := resource.NewSchemaless(
		attribute.String("service.name", agentService),
		attribute.String("service.version", cut(agent.Version)),
		attribute.String("service.instance.id", cut(agent.AgentID)),
		attribute.String("host.name", cut(agent.Name)),
		attribute.String("yakgate.server_id", cut(agent.ServerID)))
	for _, s := range spans[:min(len(spans), wirelimit.RelayedSpans)] {
		// A stub is the SDK's only way to make a span with a given ID and resource.
		stub := tracetest.SpanStub{
			Name:                 cut(s.GetName()),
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
			stub.Status = sdktrace.Status{Code: codes.Error, Description: cut(s.GetError())}
		}
		keys := slices.Sorted(maps.Keys(s.GetAttributes()))
		for _, key := range keys[:min(len(keys), SpanAttributes)] {
			stub.Attributes = append(stub.Attributes, attribute.String(cut(key), cut(s.GetAttributes()[key])))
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

// cut keeps text valid UTF-8, without which OTLP would refuse the whole batch. It
// copies, so that a queued span does not hold on to a long original.
func cut(text string) string {
	return strings.Clone(strings.ToValidUTF8(text[:min(len(text), SpanTextBytes)], ""))
}
