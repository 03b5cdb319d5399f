package opamp_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

// A supervisor reports *applied* only once config_apply_timeout has passed, and
// *failed* if its collector is not up by then.
const supervisorConfig = `
server:
  endpoint: %s
  headers: {Authorization: [Bearer %s]}
  tls: {ca_pem: %q}
capabilities: {accepts_remote_config: true, accepts_restart_command: true, accepts_opamp_connection_settings: true}
agent:
  executable: %s
  env: {PORT: "%d"}
  bootstrap_timeout: 60s
  config_apply_timeout: %s
  config_files: [%s]
  orphan_detection_interval: 1s
  description:
    non_identifying_attributes: {host.name: %s}
storage: {directory: %s}
`

// localConfig keeps collectors from sharing a port.
const localConfig = `service: {telemetry: {metrics: {level: none}}}`

// pipeline passes logs on.
const pipeline = `
receivers:
  otlp: {protocols: {http: {endpoint: "127.0.0.1:${env:PORT}"}}}
exporters:
  otlp_http: {endpoint: %q, compression: none, sending_queue: {enabled: false}}
service:
  pipelines:
    logs: {receivers: [otlp], exporters: [%s]}
`

// supervised is a real opampsupervisor with a real collector.
type supervised struct {
	name, dir string
	port      int
}

func (g *site) supervise(host, token string, applyTimeout time.Duration) supervised {
	t := g.t
	t.Helper()
	s := supervised{"otelcol@" + host, t.TempDir(), testbed.FreePort(t)}
	path, local := filepath.Join(s.dir, "supervisor.yaml"), filepath.Join(s.dir, "local.yaml")
	check(t, os.WriteFile(local, []byte(localConfig), 0o600))
	check(t, os.WriteFile(path, fmt.Appendf(nil, supervisorConfig, g.url("wss"), token, g.ca, testbed.Program(t, "otelcol"), s.port, applyTimeout, local, host, s.dir), 0o600))
	process := testbed.Start(t, testbed.Program(t, "opampsupervisor"), "--config", path)
	t.Cleanup(func() { process.Stop() }) // only it can stop its collector
	return s
}

// offeredAt is when the supervisor last received a configuration.
func (s supervised) offeredAt(t *testing.T) time.Time {
	t.Helper()
	info, err := os.Stat(filepath.Join(s.dir, "last_recv_remote_config.dat"))
	check(t, err)
	return info.ModTime()
}

// sink is where the collectors export to.
type sink struct {
	*httptest.Server
	received sync.Map // by path and body
}

func newSink(t *testing.T) *sink {
	s := new(sink)
	s.Server = httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		s.received.Store(r.URL.Path+" "+string(body), true)
	}))
	t.Cleanup(s.Close)
	return s
}

// awaitFlow gives a collector a log record until it comes out at a path.
func (s *sink) awaitFlow(t *testing.T, from supervised, path, record string) {
	t.Helper()
	body := `{"resourceLogs": [{"scopeLogs": [{"logRecords": [{"body": {"stringValue": "` + record + `"}}]}]}]}`
	testbed.Eventually(t, "a log record through "+from.name, func() (arrived bool) {
		if reply, err := s.Client().Post(fmt.Sprintf("http://127.0.0.1:%d/v1/logs", from.port), "application/json", strings.NewReader(body)); err == nil {
			_ = reply.Body.Close()
		}
		for key := range s.received.Range {
			text, _ := key.(string)
			arrived = arrived || strings.HasPrefix(text, path) && strings.Contains(text, record)
		}
		return arrived
	})
}

func TestSupervisorsTakeAConfigurationAndACrashStopsAtTheCanary(t *testing.T) {
	t.Parallel()
	g, out := start(t), newSink(t)
	token := g.token("otel")
	g.apply("otel", fmt.Sprintf(pipeline, out.URL+"/good", "otlp_http"), 0)
	canary, other := g.supervise("a", token, time.Hour), g.supervise("b", token, time.Hour)
	out.awaitFlow(t, canary, "/good/", "first")
	out.awaitFlow(t, other, "/good/", "second")
	testbed.Eventually(t, "the effective configuration", func() bool { return strings.Contains(g.effective(canary.name), "/good") })
	canaryBefore, otherBefore := canary.offeredAt(t), other.offeredAt(t)

	r := g.awaitRollout(g.apply("otel", fmt.Sprintf(pipeline, out.URL+"/broken", "nonesuch"), 3600), rolledBack)
	if failures := r.GetFailures(); len(failures) != 1 || failures[0].GetName() != canary.name {
		t.Errorf("the failures are %v", failures)
	}
	out.awaitFlow(t, canary, "/good/", "third")
	if canary.offeredAt(t).Equal(canaryBefore) || !other.offeredAt(t).Equal(otherBefore) {
		t.Error("the canary, and it alone, should have seen the broken configuration")
	}
}

func TestASupervisorRestartsItsCollectorAndTakesACertificate(t *testing.T) {
	t.Parallel()
	g, out := start(t), newSink(t)
	s := g.supervise("a", g.token("otel"), 30*time.Second)
	g.awaitAgent(s.name, connected)
	g.awaitRollout(g.apply("otel", fmt.Sprintf(pipeline, out.URL+"/good", "otlp_http"), 0), succeeded)
	out.awaitFlow(t, s, "/good/", "before")
	testbed.Eventually(t, "the collector's start time", func() bool { return has("start_time_unix_nano")(g.status(s.name)) })
	g.connections("own", "otel", &apiv1.Destinations{Opamp: new(apiv1.Destination)})
	testbed.Eventually(t, "the use of its certificate", func() bool { return usesItsOffer(g.status(s.name)) })
	g.awaitJob(g.enqueue(s.name, "AGENT_RESTART", ""), jobSucceeded)
	out.awaitFlow(t, s, "/good/", "after")
	if n := g.count("CONNECTION_SETTINGS_OFFERED"); n != 1 {
		t.Errorf("settings were offered %d times", n)
	}
}
