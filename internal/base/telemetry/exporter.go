package telemetry

import (
	"context"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

// warningInterval is the least time between warnings about failed exports, so that they do not fill the log.
const warningInterval = 10 * time.Minute

// newExporter returns an exporter for a protocol. The exporters read the endpoint, headers, certificates and timeouts
// from the environment themselves.
func newExporter(ctx context.Context, protocol string) (sdktrace.SpanExporter, error) {
	// The standard's default endpoints are plain HTTP, and the exporters' are TLS.
	_, endpoint := endpointSetting()
	encoding := otlptracehttp.WithEncoding(otlptracehttp.EncodingProtobuf)
	if protocol == overHTTPJSON {
		encoding = otlptracehttp.WithEncoding(otlptracehttp.EncodingJSON)
	}
	switch {
	case protocol == overGRPC && endpoint == "":
		return otlptracegrpc.New(ctx, otlptracegrpc.WithInsecure())
	case protocol == overGRPC:
		return otlptracegrpc.New(ctx)
	case endpoint == "":
		return otlptracehttp.New(ctx, encoding, otlptracehttp.WithInsecure())
	}
	return otlptracehttp.New(ctx, encoding)
}

// quietExporter logs failed exports at a limited rate. It hides them from OpenTelemetry's global handler, which
// would print each one. The SDK never calls it from two goroutines at once.
type quietExporter struct {
	otlp        sdktrace.SpanExporter
	log         *slog.Logger
	lifetime    context.Context // ends when abort is called, which cancels any export
	abort       context.CancelFunc
	lastWarning time.Time
	dropped     int
}

func newQuietExporter(otlp sdktrace.SpanExporter, log *slog.Logger) *quietExporter {
	e := &quietExporter{otlp: otlp, log: log}
	e.lifetime, e.abort = context.WithCancel(context.Background())
	return e
}

func (e *quietExporter) ExportSpans(ctx context.Context, spans []sdktrace.ReadOnlySpan) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(e.lifetime, cancel)()
	if err := e.otlp.ExportSpans(ctx, spans); err != nil {
		e.dropped += len(spans)
		if time.Since(e.lastWarning) > warningInterval {
			e.log.Warn("the trace collector is not taking spans; jobs are not affected; check it and OTEL_EXPORTER_OTLP_ENDPOINT",
				"dropped", e.dropped, "error", err)
			e.lastWarning = time.Now()
			e.dropped = 0
		}
	}
	return nil
}

func (e *quietExporter) Shutdown(context.Context) error {
	_ = e.otlp.Shutdown(e.lifetime) // the queue is already flushed, so a failure loses nothing
	return nil
}
