package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

const shellTrace = `backend: checkout
  yakgate: yakgate.api.v1.JobService/EnqueueJob
    yakgate: enqueue
      yakgate: dispatch
        yak-agent: execute SHELL
          yak-agent: run
      yakgate: queue
`

// spanTree reads a trace from Jaeger, and spells it with children below parents.
func spanTree(t *testing.T, j *testbed.JaegerServer, traceID string) string {
	response, err := http.Get(j.Query + "/api/traces/" + traceID)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	var found struct {
		Data []struct {
			Spans []struct {
				SpanID, OperationName, ProcessID string
				References                       []struct{ RefType, SpanID string }
			}
			Processes map[string]struct{ ServiceName string }
		}
	}
	if err := json.NewDecoder(response.Body).Decode(&found); err != nil || len(found.Data) != 1 {
		return ""
	}
	trace, placed := found.Data[0], 0
	var below func(parent, indent string) string
	below = func(parent, indent string) string {
		var children []string
		for _, span := range trace.Spans {
			if refs := span.References; parent == "" && len(refs) == 0 || len(refs) == 1 && refs[0].RefType == "CHILD_OF" && refs[0].SpanID == parent {
				placed++
				children = append(children, indent+trace.Processes[span.ProcessID].ServiceName+": "+span.OperationName+"\n"+below(span.SpanID, indent+"  "))
			}
		}
		slices.Sort(children)
		return strings.Join(children, "")
	}
	tree := below("", "")
	return tree + strings.Repeat("(an orphan)\n", len(trace.Spans)-placed)
}

func awaitTree(t *testing.T, j *testbed.JaegerServer, traceID, want string) {
	t.Helper()
	got := ""
	defer func() {
		if got != want {
			t.Logf("the trace is\n%s", got)
		}
	}()
	j.Await("the trace\n"+want, func() bool { got = spanTree(t, j, traceID); return got == want })
}

// postJob enqueues over REST, as a backend with no gRPC does.
func postJob(t *testing.T, g *harness.Gateway, req *apiv1.EnqueueJobRequest, traceparent string) *apiv1.Job {
	profile, roots := must(client.LoadProfile(g.Profile))(t), x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(profile.CA))
	post := must(http.NewRequestWithContext(g.Context(), http.MethodPost, "https://"+g.APIAddr+"/v1/jobs", strings.NewReader(protojson.Format(req))))(t)
	post.Header.Set("Authorization", "Bearer "+profile.APIKey)
	post.Header.Set("Traceparent", traceparent)
	response := must((&http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}).RoundTrip(post))(t) //nolint:bodyclose // it is, below
	defer response.Body.Close()
	body, job := must(io.ReadAll(response.Body))(t), new(apiv1.Job)
	if err := protojson.Unmarshal(body, job); err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("%s: %s", response.Status, body)
	}
	return job
}

func TestAJobIsOneTraceInJaeger(t *testing.T) {
	t.Parallel()
	j := testbed.Jaeger(t)
	exporter := must(otlptracehttp.New(t.Context(), otlptracehttp.WithEndpointURL(j.OverHTTP+"/v1/traces")))(t)
	backend := sdktrace.NewTracerProvider(sdktrace.WithSyncer(exporter), sdktrace.WithSampler(sdktrace.AlwaysSample()),
		sdktrace.WithResource(resource.NewSchemaless(attribute.String("service.name", "backend")))).Tracer("test")
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g := harness.Start(t, store, harness.Env("OTEL_EXPORTER_OTLP_ENDPOINT="+j.OverHTTP))
		a := g.Agent("web")
		ctx, span := backend.Start(g.Context(), "checkout")
		job := must(g.Client.Enqueue(ctx, a.Shell("echo $TRACEPARENT")))(t)
		span.End()
		traceID := span.SpanContext().TraceID().String()
		if job = g.Await(job.GetId(), succeeded); job.GetTraceId() != traceID || !strings.Contains(job.GetResult().GetOutput(), traceID) {
			t.Errorf("the caller's trace is %s, and the job is %v", traceID, job)
		}
		awaitTree(t, j, traceID, shellTrace)

		// Over REST, and waiting across a crash of the gateway.
		a.Stop()
		g.AwaitAgent(a.Name, disconnected)
		_, span = backend.Start(g.Context(), "checkout")
		job = postJob(t, g, a.Shell("true"), telemetry.Traceparent(span.SpanContext()))
		span.End()
		soFar, _, _ := strings.Cut(shellTrace, "      yakgate: dispatch")
		awaitTree(t, j, span.SpanContext().TraceID().String(), soFar)
		g.Kill()
		g.Start(harness.Env("OTEL_EXPORTER_OTLP_ENDPOINT="+j.OverGRPC, "OTEL_EXPORTER_OTLP_PROTOCOL=grpc"))
		a.Start()
		awaitTree(t, j, g.Await(job.GetId(), succeeded).GetTraceId(), shellTrace)
	})
}
