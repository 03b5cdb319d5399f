//go:build unix

package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// JaegerServer is a Jaeger that keeps its traces in memory.
type JaegerServer struct {
	*Process
	// OverGRPC and OverHTTP are the URLs that take OTLP, and Query that of its API.
	OverGRPC, OverHTTP, Query string
}

// Jaeger starts one that opens only the ports that it is given.
func Jaeger(t testing.TB) *JaegerServer {
	t.Helper()
	program := Program(t, "jaeger")
	config := filepath.Join(t.TempDir(), "jaeger.yaml")
	overGRPC, overHTTP, query := FreeAddr(t), FreeAddr(t), FreeAddr(t)
	text := fmt.Appendf(nil, `service:
  extensions: [jaeger_storage, jaeger_query]
  pipelines: {traces: {receivers: [otlp], exporters: [jaeger_storage_exporter]}}
  telemetry: {metrics: {level: none}}
receivers:
  otlp: {protocols: {grpc: {endpoint: %q}, http: {endpoint: %q}}}
exporters:
  jaeger_storage_exporter: {trace_storage: memory}
extensions:
  jaeger_storage: {backends: {memory: {memory: {max_traces: 10000}}}}
  jaeger_query: {storage: {traces: memory}, http: {endpoint: %q}, grpc: {endpoint: %q}}
`, overGRPC, overHTTP, query, FreeAddr(t))
	if err := os.WriteFile(config, text, 0o600); err != nil {
		t.Fatal(err)
	}
	j := &JaegerServer{Start(t, program, "--config", config), "http://" + overGRPC, "http://" + overHTTP, "http://" + query}
	for _, addr := range []string{overGRPC, overHTTP, query} {
		j.AwaitPort(addr)
	}
	return j
}
