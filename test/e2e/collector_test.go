package e2e

import (
	"context"
	"net"
	"testing"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// The collector takes the first export and never answers, the exporter would wait
// an hour, and its queue is full after one job. So a job that waited for it would
// never end.
func TestADeadCollectorHoldsUpNoJobAndNoShutdown(t *testing.T) {
	t.Parallel()
	collector := must(net.Listen("tcp", testbed.FreeAddr(t)))(t)
	defer collector.Close()
	g := harness.Start(t, harness.Env("OTEL_EXPORTER_OTLP_ENDPOINT=http://"+collector.Addr().String(),
		"OTEL_EXPORTER_OTLP_TIMEOUT=3600000", "OTEL_BSP_EXPORT_TIMEOUT=3600000", "OTEL_BSP_MAX_QUEUE_SIZE=4", "OTEL_BSP_MAX_EXPORT_BATCH_SIZE=1"))
	g.LibraryAgents(1, nil)
	defer context.AfterFunc(g.Context(), func() { _ = collector.Close() })()
	defer must(collector.Accept())(t).Close()
	for range 20 {
		succeed(g, ping("lib-0"))
	}
	if code := g.Stop(); code != 0 {
		t.Errorf("the gateway ended with %d", code)
	}
}
