package telemetry

import (
	"log/slog"
	"math"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

const (
	overGRPC     = "grpc"
	overHTTP     = "http/protobuf"
	overHTTPJSON = "http/json"
	grpcPort     = "4317"

	// A variable for traces overrides the one for all signals.
	forTraces     = "OTEL_EXPORTER_OTLP_TRACES_"
	forAllSignals = "OTEL_EXPORTER_OTLP_"
)

// environment reads OTEL_* variables. As OpenTelemetry's specification requires, it logs a value that it cannot use
// and treats the variable as unset.
type environment struct{ log *slog.Logger }

func variable(name string) string { return strings.TrimSpace(os.Getenv(name)) }

func (e environment) ignore(name, expected string) {
	e.log.Warn("a variable has a value that cannot be used, and is ignored",
		"variable", name, "value", variable(name), "expected", expected)
}

// choice returns the one of the lower-case words that a variable holds in any letter case, or "".
func (e environment) choice(name string, words ...string) string {
	value := strings.ToLower(variable(name))
	if value != "" && !slices.Contains(words, value) {
		e.ignore(name, "one of "+strings.Join(words, ", "))
		return ""
	}
	return value
}

// number returns the whole number that a variable holds, or otherwise.
func (e environment) number(name string, least, most, otherwise int) int {
	if variable(name) == "" {
		return otherwise
	}
	n, err := strconv.Atoi(variable(name))
	if err != nil || n < least || n > most {
		e.ignore(name, "a whole number from "+strconv.Itoa(least)+" to "+strconv.Itoa(most))
		return otherwise
	}
	return n
}

func endpointSetting() (name, value string) {
	name = forTraces + "ENDPOINT"
	if variable(name) == "" {
		name = forAllSignals + "ENDPOINT"
	}
	return name, variable(name)
}

func (e environment) wantsOTLP() bool {
	if e.choice("OTEL_SDK_DISABLED", "true", "false") == "true" {
		return false
	}
	const exporters = "OTEL_TRACES_EXPORTER"
	asked := strings.Fields(strings.ReplaceAll(strings.ToLower(variable(exporters)), ",", " "))
	if slices.ContainsFunc(asked, func(name string) bool { return name != "otlp" && name != "none" }) {
		e.log.Warn("an exporter other than otlp or none is ignored", "variable", exporters, "value", asked)
	}
	_, endpoint := endpointSetting()
	return slices.Contains(asked, "otlp") || endpoint != "" && !slices.Contains(asked, "none")
}

// protocol returns the OTLP protocol, or "" if nothing is to be exported.
//
// A malformed endpoint turns tracing off. The exporters would accept it in silence and send nothing, and any other
// endpoint would get spans and credentials that were not meant for it. The endpoint is not logged, because it may
// contain a password.
func (e environment) protocol() string {
	if !e.wantsOTLP() {
		return ""
	}
	protocol := overHTTP
	if name, endpoint := endpointSetting(); endpoint != "" {
		u, err := url.Parse(endpoint)
		if err != nil || u.Scheme != "unix" && (u.Host == "" || u.Scheme != "http" && u.Scheme != "https") {
			e.log.Warn("tracing is off, because its endpoint cannot be used", "variable", name,
				"expected", "a URL that begins with http:// or https://, such as http://localhost:4318")
			return ""
		}
		if u.Port() == grpcPort || u.Scheme == "unix" {
			protocol = overGRPC
		}
	}
	for _, prefix := range []string{forAllSignals, forTraces} {
		if asked := e.choice(prefix+"PROTOCOL", overGRPC, overHTTP, overHTTPJSON); asked != "" {
			protocol = asked
		}
	}
	return protocol
}

// batching returns the settings of the export queue. The SDK would read them itself, but it panics at a huge queue,
// and spins at a delay of zero.
func (e environment) batching() []sdktrace.BatchSpanProcessorOption {
	milliseconds := func(name string, least, otherwise int) time.Duration {
		return time.Duration(e.number(name, least, math.MaxInt32, otherwise)) * time.Millisecond
	}
	// The default delay is shorter than the SDK's, because people look for a trace as soon as its job ends.
	const defaultDelay = 1000
	queue := e.number("OTEL_BSP_MAX_QUEUE_SIZE", 1, QueuedSpans, sdktrace.DefaultMaxQueueSize)
	batch := e.number("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", 1, queue, min(queue, sdktrace.DefaultMaxExportBatchSize))
	return []sdktrace.BatchSpanProcessorOption{
		sdktrace.WithMaxQueueSize(queue),
		sdktrace.WithMaxExportBatchSize(batch),
		sdktrace.WithBatchTimeout(milliseconds("OTEL_BSP_SCHEDULE_DELAY", 1, defaultDelay)),
		sdktrace.WithExportTimeout(milliseconds("OTEL_BSP_EXPORT_TIMEOUT", 0, sdktrace.DefaultExportTimeout)),
	}
}

// warnOfSDKSettings logs the bad values that the SDK ignores without a word. The SDK itself reports a bad sampler,
// timeout, header or certificate on standard error.
func (e environment) warnOfSDKSettings() {
	for _, prefix := range []string{forAllSignals, forTraces} {
		e.choice(prefix+"COMPRESSION", "gzip", "none")
		e.choice(prefix+"INSECURE", "true", "false")
	}
	for _, limit := range []string{
		"ATTRIBUTE_VALUE_LENGTH", "ATTRIBUTE_COUNT", "SPAN_ATTRIBUTE_VALUE_LENGTH", "SPAN_ATTRIBUTE_COUNT",
		"SPAN_EVENT_COUNT", "SPAN_LINK_COUNT", "EVENT_ATTRIBUTE_COUNT", "LINK_ATTRIBUTE_COUNT",
	} {
		e.number("OTEL_"+limit+"_LIMIT", math.MinInt, math.MaxInt, 0)
	}
}
