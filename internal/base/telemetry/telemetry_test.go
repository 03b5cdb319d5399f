package telemetry

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
	collectorv1 "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	tracev1 "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	endpointVariable = "OTEL_EXPORTER_OTLP_ENDPOINT"
	protocolVariable = "OTEL_EXPORTER_OTLP_PROTOCOL"
)

func setEnv(t *testing.T, pairs ...string) {
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "OTEL_") {
			t.Setenv(name, "")
		}
	}
	for i := 0; i < len(pairs); i += 2 {
		t.Setenv(pairs[i], pairs[i+1])
	}
}

func start(t *testing.T, log *slog.Logger) *Tracing {
	t.Helper()
	tracing := NewTracing(t.Context(), log)
	t.Cleanup(func() { tracing.Shutdown(t.Context()) })
	return tracing
}

// collector speaks OTLP over gRPC and over HTTP.
type collector struct {
	collectorv1.UnimplementedTraceServiceServer
	mu        sync.Mutex
	byService map[string][]*tracev1.Span
}

func (c *collector) Export(_ context.Context, r *collectorv1.ExportTraceServiceRequest) (*collectorv1.ExportTraceServiceResponse, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, group := range r.GetResourceSpans() {
		for _, a := range group.GetResource().GetAttributes() {
			if service := a.GetValue().GetStringValue(); a.GetKey() == "service.name" {
				for _, scope := range group.GetScopeSpans() {
					c.byService[service] = append(c.byService[service], scope.GetSpans()...)
				}
			}
		}
	}
	return new(collectorv1.ExportTraceServiceResponse), nil
}

func (c *collector) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	request := new(collectorv1.ExportTraceServiceRequest)
	if r.URL.Path != "/v1/traces" || proto.Unmarshal(body, request) != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	_, _ = c.Export(r.Context(), request)
}

func (c *collector) spans(t *testing.T, tracing *Tracing, service string) []*tracev1.Span {
	t.Helper()
	if err := tracing.provider.ForceFlush(t.Context()); err != nil {
		t.Fatal(err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.byService[service]
}

func startCollector(t *testing.T, protocol string) (c *collector, url string) {
	c = &collector{byService: map[string][]*tracev1.Span{}}
	if protocol == overHTTP {
		server := httptest.NewServer(c)
		t.Cleanup(server.Close)
		return c, server.URL
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := grpc.NewServer()
	collectorv1.RegisterTraceServiceServer(server, c)
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) })
	t.Cleanup(func() { server.Stop(); serving.Wait() })
	return c, "http://" + listener.Addr().String()
}

func agentSpan(id int) *agentv1.Span {
	return &agentv1.Span{SpanId: fmt.Appendf(nil, "%08d", id), Name: "execute", StartedAt: timestamppb.Now(), EndedAt: timestamppb.Now()}
}

func TestGatewayAndAgentSpansReachTheCollectorAsOneTrace(t *testing.T) {
	for _, protocol := range []string{overGRPC, overHTTP} {
		t.Run(protocol, func(t *testing.T) {
			c, url := startCollector(t, protocol)
			setEnv(t, endpointVariable, url, protocolVariable, protocol)
			tracing := start(t, nil)
			_, dispatch := tracing.Provider().Tracer("test").Start(t.Context(), "dispatch")
			dispatch.End()
			parent := dispatch.SpanContext().SpanID()
			sent := agentSpan(1)
			sent.ParentSpanId, sent.Error = parent[:], "exit 1"
			tracing.Relay(dispatch.SpanContext().TraceID(), AgentResource{Name: "web-1"}, []*agentv1.Span{sent})

			ours, theirs := c.spans(t, tracing, "yakgate"), c.spans(t, tracing, "yak-agent")
			if len(ours) != 1 || len(theirs) != 1 {
				t.Fatalf("got %v and %v", ours, theirs)
			}
			got := theirs[0]
			if !bytes.Equal(got.TraceId, ours[0].TraceId) || !bytes.Equal(got.ParentSpanId, ours[0].SpanId) ||
				!bytes.Equal(got.SpanId, sent.SpanId) || got.GetStatus().GetMessage() != "exit 1" {
				t.Fatalf("%v is not a failed child of %v", got, ours[0])
			}
		})
	}
}

func TestTheServiceNameCanBeSet(t *testing.T) {
	c, url := startCollector(t, overHTTP)
	setEnv(t, endpointVariable, url, "OTEL_SERVICE_NAME", "panel-gateway")
	tracing := start(t, nil)
	_, span := tracing.Provider().Tracer("test").Start(t.Context(), "enqueue")
	span.End()
	if got := c.spans(t, tracing, "panel-gateway"); len(got) != 1 {
		t.Fatalf("got %v", got)
	}
}

func TestAnAgentsSpansAreBounded(t *testing.T) {
	c, url := startCollector(t, overHTTP)
	setEnv(t, endpointVariable, url)
	tracing := start(t, nil)
	large := agentSpan(1)
	large.Name, large.Attributes = strings.Repeat("€", 1000), map[string]string{}
	for i := range 100 {
		large.Attributes[fmt.Sprint(i)] = large.Name
	}
	spans := []*agentv1.Span{large, nil, {SpanId: []byte("short")}}
	for i := range 500 {
		spans = append(spans, agentSpan(i+2))
	}
	tracing.Relay(trace.TraceID{1}, AgentResource{}, spans)
	got := c.spans(t, tracing, "yak-agent")
	if len(got) != wirelimit.RelayedSpans-2 {
		t.Fatalf("%d spans were exported", len(got))
	}
	if s := got[0]; len(s.Name) > SpanTextBytes || len(s.Attributes) != SpanAttributes ||
		len(s.Attributes[0].GetValue().GetStringValue()) > SpanTextBytes {
		t.Fatalf("a name of %d bytes and %d attributes were exported", len(s.Name), len(s.Attributes))
	}
}

func TestTheEnvironmentChoosesTheProtocol(t *testing.T) {
	for _, c := range []struct {
		want string
		env  []string
	}{
		{"off", nil},
		{"off", []string{endpointVariable, "http://localhost:4318", "OTEL_TRACES_EXPORTER", "none"}},
		{"off", []string{endpointVariable, "http://localhost:4318", "OTEL_SDK_DISABLED", "TRUE"}},
		{overHTTP, []string{"OTEL_TRACES_EXPORTER", "OTLP"}},
		{overHTTP, []string{endpointVariable, "http://localhost:4318"}},
		{overGRPC, []string{endpointVariable, "http://localhost:4317"}},
		{overHTTP, []string{endpointVariable, "http://localhost:4317", protocolVariable, overHTTP}},
		{overGRPC, []string{endpointVariable, "http://localhost:4318", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "http://localhost:4317"}},
		{"off", []string{endpointVariable, "localhost:4317"}},
		{overHTTPJSON, []string{endpointVariable, "http://localhost:4318", protocolVariable, "http/json"}},
		{overGRPC, []string{endpointVariable, "http://localhost:4317", protocolVariable, "thrift"}},
		{overGRPC, []string{"OTEL_TRACES_EXPORTER", "otlp", protocolVariable, overGRPC, forTraces + "PROTOCOL", "thrift"}},
	} {
		setEnv(t, c.env...)
		got := cmp.Or(environment{slog.New(slog.DiscardHandler)}.protocol(), "off")
		if got != c.want {
			t.Errorf("%v gives %s, not %s", c.env, got, c.want)
		}
	}
}

func TestWithoutACollectorNothingIsRecorded(t *testing.T) {
	setEnv(t)
	tracing := start(t, nil)
	tracing.Relay(trace.TraceID{1}, AgentResource{}, []*agentv1.Span{agentSpan(1)})
	if _, span := tracing.Provider().Tracer("test").Start(t.Context(), "enqueue"); tracing.Enabled() || span.IsRecording() {
		t.Fatal("tracing is on")
	}
}

func TestASilentCollectorBlocksNothingAndIsReportedOnce(t *testing.T) {
	for _, protocol := range []string{overGRPC, overHTTP} {
		t.Run(protocol, func(t *testing.T) {
			silent, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			defer silent.Close()
			const hour = "3600000"
			setEnv(t, endpointVariable, "http://"+silent.Addr().String(), protocolVariable, protocol,
				"OTEL_EXPORTER_OTLP_TIMEOUT", hour, "OTEL_BSP_EXPORT_TIMEOUT", hour, "OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "10")
			var log bytes.Buffer
			tracing := NewTracing(t.Context(), slog.New(slog.NewTextHandler(&log, nil)))
			done := make(chan struct{})
			go func() {
				defer close(done)
				for i := range 3000 {
					tracing.Relay(trace.TraceID{1}, AgentResource{}, []*agentv1.Span{agentSpan(i)})
				}
				ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
				defer cancel()
				tracing.Shutdown(ctx)
			}()
			select {
			case <-done:
			case <-time.After(time.Minute):
				t.Fatal("the collector holds the gateway up")
			}
			if lines := strings.Count(log.String(), "\n"); lines != 1 {
				t.Fatalf("the log has %d lines", lines)
			}
		})
	}
}

func TestATraceparentSurvivesTheRoundTrip(t *testing.T) {
	const text = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01"
	if span := ParseTraceparent(text); !span.IsRemote() || !span.IsSampled() || Traceparent(span) != text {
		t.Fatalf("got %v", span)
	}
	if span := ParseTraceparent(text[:20]); span.IsValid() || Traceparent(span) != "" {
		t.Fatalf("got %v", span)
	}
}

func TestMetricsAreScrapedWithoutScopeLabels(t *testing.T) {
	metrics, err := NewMetrics()
	if err != nil {
		t.Fatal(err)
	}
	counter, err := metrics.Meter().Int64Counter("yakgate.jobs")
	if err != nil {
		t.Fatal(err)
	}
	counter.Add(t.Context(), 3, metric.WithAttributes(attribute.String("state", "failed")))
	reply := httptest.NewRecorder()
	metrics.Handler().ServeHTTP(reply, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for _, want := range []string{"\nyakgate_jobs_total{state=\"failed\"} 3\n", "\ngo_goroutines ", "\nprocess_start_time_seconds "} {
		if !strings.Contains(reply.Body.String(), want) {
			t.Errorf("%q is not in\n%s", want, reply.Body)
		}
	}
}
