package telemetry

import (
	"bytes"
	"encoding/pem"
	"log/slog"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestABadSettingIsLoggedAndIgnored(t *testing.T) {
	for name, value := range map[string]string{
		protocolVariable:                  "thrift",
		forTraces + "PROTOCOL":            "http",
		forAllSignals + "COMPRESSION":     "zstd",
		"OTEL_SDK_DISABLED":               "yes",
		"OTEL_TRACES_EXPORTER":            "zipkin",
		"OTEL_BSP_MAX_QUEUE_SIZE":         "9000000000000000000",
		"OTEL_BSP_MAX_EXPORT_BATCH_SIZE":  "0",
		"OTEL_BSP_SCHEDULE_DELAY":         "0",
		"OTEL_BSP_EXPORT_TIMEOUT":         "30s",
		"OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT": "many",
	} {
		t.Run(name, func(t *testing.T) {
			c, url := startCollector(t, overHTTP)
			setEnv(t, endpointVariable, url, name, value)
			var log bytes.Buffer
			tracing := start(t, slog.New(slog.NewTextHandler(&log, nil)))
			if !tracing.Enabled() || strings.Count(log.String(), "level=WARN") != 1 || !strings.Contains(log.String(), name) {
				t.Fatalf("tracing is on: %v, and the log is %q", tracing.Enabled(), &log)
			}
			_, span := tracing.Provider().Tracer("test").Start(t.Context(), "enqueue")
			span.End()
			if got := c.spans(t, tracing, "yakgate"); len(got) != 1 {
				t.Errorf("the collector got %v", got)
			}
		})
	}
}

func TestAnEndpointThatCannotBeUsedTurnsTracingOffAndIsNotLogged(t *testing.T) {
	server := httptest.NewTLSServer(nil)
	server.Close()
	ca := filepath.Join(t.TempDir(), "ca.pem")
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	if err := os.WriteFile(ca, certificate, 0o600); err != nil {
		t.Fatal(err)
	}
	_, url := startCollector(t, overHTTP)
	for _, env := range [][]string{
		{endpointVariable, "me:hunter2@" + strings.TrimPrefix(url, "http://")},
		{endpointVariable, url, forAllSignals + "CERTIFICATE", ca},
	} {
		setEnv(t, env...)
		var log bytes.Buffer
		tracing := start(t, slog.New(slog.NewTextHandler(&log, nil)))
		if tracing.Enabled() || !strings.Contains(log.String(), "tracing is off") || strings.Contains(log.String(), "hunter2") {
			t.Errorf("%q: tracing is on: %v, and the log is %q", env, tracing.Enabled(), &log)
		}
	}
}
