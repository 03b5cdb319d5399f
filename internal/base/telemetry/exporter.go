package telemetry

import (
	"context"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/yakgate/yakgate/internal/base/fault"
)

const (
	overGRPC = "grpc"
	overHTTP = "http/protobuf"
	grpcPort = "4317"
	// warningInterval is the least time between warnings about failed exports, so that they do not fill the log.
	warningInterval = 10 * time.Minute
)

// otlpSetting reads the variable for traces, or else the one for all signals.
func otlpSetting(suffix string) (name, value string) {
	name = "OTEL_EXPORTER_OTLP_TRACES_" + suffix
	if strings.TrimSpace(os.Getenv(name)) == "" {
		name = "OTEL_EXPORTER_OTLP_" + suffix
	}
	return name, strings.TrimSpace(os.Getenv(name))
}

func wantsOTLP(log *slog.Logger) bool {
	if strings.EqualFold(strings.TrimSpace(os.Getenv("OTEL_SDK_DISABLED")), "true") {
		return false
	}
	asked := strings.Fields(strings.ReplaceAll(strings.ToLower(os.Getenv("OTEL_TRACES_EXPORTER")), ",", " "))
	switch {
	case len(asked) == 0:
		_, endpoint := otlpSetting("ENDPOINT")
		return endpoint != ""
	case slices.Contains(asked, "otlp"):
		return true
	case !slices.Contains(asked, "none"):
		log.Warn("tracing is off: set OTEL_TRACES_EXPORTER to otlp, which is the only exporter", "asked", asked)
	}
	return false
}

// protocolFromEnv chooses the OTLP protocol. It also checks the endpoint, because the exporters would silently
// accept a malformed one and send nothing. Errors do not quote the endpoint, since it may contain a password.
func protocolFromEnv() (string, error) {
	protocol := overHTTP
	if name, endpoint := otlpSetting("ENDPOINT"); endpoint != "" {
		u, err := url.Parse(endpoint)
		if err != nil || u.Scheme != "unix" && (u.Host == "" || u.Scheme != "http" && u.Scheme != "https") {
			return "", fault.Field(name, "must be a URL that begins with http:// or https://, such as http://localhost:4318")
		}
		if u.Port() == grpcPort || u.Scheme == "unix" {
			protocol = overGRPC
		}
	}
	switch name, asked := otlpSetting("PROTOCOL"); strings.ToLower(asked) {
	case "":
		return protocol, nil
	case overGRPC, overHTTP:
		return strings.ToLower(asked), nil
	default:
		return "", fault.Field(name, "%.40q is not supported; use %s or %s", asked, overGRPC, overHTTP)
	}
}

// exporterFromEnv returns nil if the environment asks for no export. The
// exporters read headers, certificates and timeouts from it themselves.
func exporterFromEnv(ctx context.Context, log *slog.Logger) (sdktrace.SpanExporter, error) {
	if !wantsOTLP(log) {
		return nil, nil
	}
	protocol, err := protocolFromEnv()
	if err != nil {
		return nil, err
	}
	// The standard's default endpoints are plain HTTP, and the exporters' are TLS.
	_, endpoint := otlpSetting("ENDPOINT")
	switch {
	case protocol == overGRPC && endpoint == "":
		return otlptracegrpc.New(ctx, otlptracegrpc.WithInsecure())
	case protocol == overGRPC:
		return otlptracegrpc.New(ctx)
	case endpoint == "":
		return otlptracehttp.New(ctx, otlptracehttp.WithInsecure())
	}
	return otlptracehttp.New(ctx)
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
