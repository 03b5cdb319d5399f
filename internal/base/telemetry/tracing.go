// Package telemetry exports traces and metrics. It sets no globals. If the collector is slow or down, spans are
// lost and nothing else is affected.
package telemetry

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/yakgate/yakgate/internal/base/version"
)

// Tracing exports the gateway's spans, and those that agents hand to it.
type Tracing struct {
	provider *sdktrace.TracerProvider // nil when disabled
	queue    sdktrace.SpanProcessor
	exporter *quietExporter
}

// Disabled returns a Tracing that records nothing.
func Disabled() *Tracing { return new(Tracing) }

// NewTracing follows the standard OTEL_* variables. It is disabled unless they
// name an endpoint or ask for OTLP. It does not wait for the collector, and it only logs a bad setting.
func NewTracing(ctx context.Context, log *slog.Logger) *Tracing {
	log = cmp.Or(log, slog.New(slog.DiscardHandler))
	env := environment{log}
	protocol := env.protocol()
	if protocol == "" {
		return Disabled()
	}
	otlp, err := newExporter(ctx, protocol)
	if err != nil {
		log.Warn("tracing is off, because its exporter cannot start; check OTEL_EXPORTER_OTLP_*", "error", err)
		return Disabled()
	}
	env.warnOfSDKSettings()
	service, err := resource.New(ctx,
		resource.WithAttributes(attribute.String("service.name", "yakgate"), attribute.String("service.version", version.String())),
		resource.WithHost(), resource.WithTelemetrySDK(), resource.WithFromEnv())
	if err != nil {
		log.Warn("traces will lack some resource attributes; check OTEL_RESOURCE_ATTRIBUTES", "error", err)
	}
	t := &Tracing{exporter: newQuietExporter(otlp, log)}
	t.queue = sdktrace.NewBatchSpanProcessor(t.exporter, env.batching()...)
	t.provider = sdktrace.NewTracerProvider(sdktrace.WithResource(service), sdktrace.WithSpanProcessor(t.queue))
	return t
}

// Enabled reports whether spans go anywhere.
func (t *Tracing) Enabled() bool { return t.provider != nil }

// Provider makes the gateway's tracers.
func (t *Tracing) Provider() trace.TracerProvider {
	if !t.Enabled() {
		return noop.NewTracerProvider()
	}
	return t.provider
}

// Shutdown exports the queued spans. It drops those that the collector has not accepted within TraceFlush or by
// ctx's deadline. Cancelling ctx, as a signal does, does not shorten the wait.
func (t *Tracing) Shutdown(ctx context.Context) {
	if !t.Enabled() {
		return
	}
	timeout := TraceFlush
	if deadline, ok := ctx.Deadline(); ok {
		timeout = min(timeout, time.Until(deadline))
	}
	timer := time.AfterFunc(timeout, t.exporter.abort)
	defer timer.Stop()
	_ = t.provider.Shutdown(context.WithoutCancel(ctx)) // the exporter logs its own failures
	t.exporter.abort()
}

const traceparentHeader = "traceparent"

// Traceparent formats a span's context as a W3C traceparent header. It returns "" for an invalid context.
func Traceparent(span trace.SpanContext) string {
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(trace.ContextWithSpanContext(context.Background(), span), carrier)
	return carrier[traceparentHeader]
}

// ParseTraceparent reads a W3C traceparent header. For invalid text it returns an invalid context.
func ParseTraceparent(text string) trace.SpanContext {
	carrier := propagation.MapCarrier{traceparentHeader: text}
	return trace.SpanContextFromContext(propagation.TraceContext{}.Extract(context.Background(), carrier))
}
