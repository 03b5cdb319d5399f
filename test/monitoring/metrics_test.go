// Package monitoring tests what an operator watches a gateway by: its metrics, the
// alert rules, the logs and the doctors.
package monitoring

import (
	"encoding/json"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(testbed.Root(t), name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func promtool(t *testing.T, stdin string, args ...string) {
	t.Helper()
	cmd := exec.Command(testbed.Program(t, "promtool"), args...)
	cmd.Dir, cmd.Stdin = filepath.Join(testbed.Root(t), "deploy"), strings.NewReader(stdin)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", args, err, out)
	}
}

// scrape returns the gateway's own series, without their prefix.
func scrape(g *harness.Gateway) map[string]float64 {
	_, page := g.Ops("/metrics")
	series := map[string]float64{}
	for _, match := range regexp.MustCompile(`(?m)^yakgate_(.+) (\S+)$`).FindAllStringSubmatch(page, -1) {
		series[match[1]], _ = strconv.ParseFloat(match[2], 64)
	}
	return series
}

// await waits until the series, summed over the gateways, have these values.
func await(t *testing.T, want map[string]float64, gateways ...*harness.Gateway) {
	t.Helper()
	var got map[string]float64
	defer func() {
		if t.Failed() {
			t.Logf("got %v\nwant %v", got, want)
		}
	}()
	testbed.Eventually(t, "the metrics", func() bool {
		got = map[string]float64{}
		for _, g := range gateways {
			for name, value := range scrape(g) {
				if _, wanted := want[name]; wanted {
					got[name] += value
				}
			}
		}
		return maps.Equal(got, want)
	})
}

func TestEachAlertFiresWhenItShould(t *testing.T) {
	t.Parallel()
	promtool(t, "", "check", "rules", "alerts.yml")
	promtool(t, "", "test", "rules", "alerts_test.yml")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read(t, "deploy/alerts.yml"), -1) {
		if !strings.Contains(read(t, "deploy/alerts_test.yml"), `"`+alert[1]+`"`) {
			t.Errorf("%s has no test", alert[1])
		}
	}
}

func TestMetricsTellWhatHappened(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	await(t, map[string]float64{`jobs_ended_total{state="unknown"}`: 0, `agents{state="offline"}`: 0, "queue_depth": 0}, g)
	agent, away := g.Agent("web-1"), g.Agent("web-2")
	away.Stop()
	g.AwaitAgent("web-2", func(a *apiv1.Agent) bool { return !a.GetConnected() })
	began := time.Now()
	waiting := g.Enqueue(away.Shell("true"))
	g.Await(g.Enqueue(agent.Shell("true")).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED)
	g.Await(g.Enqueue(agent.Shell("false")).GetId(), apiv1.JobState_JOB_STATE_FAILED)
	g.Await(g.Enqueue(agent.Shell("sleep 600")).GetId(), apiv1.JobState_JOB_STATE_RUNNING)
	g.CLI("run", "SHELL", "--to", "web-1", "--args", "{}")
	stranger := g.NewAgent("web-3")
	g.CLI("token", "revoke", stranger.Token)
	stranger.Start()
	stranger.Wait()
	await(t, map[string]float64{
		"connections": 1, "store_up": 1, "queue_depth": 1, "jobs_active": 1, "jobs_enqueued_total": 4,
		`jobs_ended_total{state="succeeded"}`: 1, `jobs_ended_total{state="failed"}`: 1,
		`job_phase_seconds_count{phase="queue"}`: 3, `job_phase_seconds_count{phase="start"}`: 3, `job_phase_seconds_count{phase="run"}`: 2,
		`jobs_refusals_total{by="gateway",code="ERR_INVALID_ARGS"}`: 1, `api_refusals_total{code="ERR_INVALID_ARGS"}`: 1,
		`agent_refusals_total{code="ERR_UNAUTHORIZED"}`: 1,
	}, g)

	series := scrape(g)
	for _, name := range []string{"queue_age_seconds", `job_phase_seconds_sum{phase="run"}`} {
		if series[name] <= 0 || series[name] > time.Since(began).Seconds() {
			t.Errorf("%s is %v", name, series[name])
		}
	}
	for _, kind := range []string{"root", "issuing_ca", "gateway", "agent"} {
		if at := series[`certificate_expiry_timestamp_seconds{kind="`+kind+`"}`]; at < float64(began.Unix()) {
			t.Errorf("the %s certificate expires at %v", kind, at)
		}
	}
	if series[`store_call_seconds_count{call="commit"}`] == 0 {
		t.Error("commits are not timed")
	}
	_, page := g.Ops("/metrics")
	promtool(t, page, "check", "metrics")
	for _, private := range []string{"web-1", agent.ServerID, waiting.GetId(), waiting.GetTenantId()} {
		if strings.Contains(page, private) {
			t.Errorf("a label names %s", private)
		}
	}
	checkNames(t, page)
}

// checkNames compares a page that has every metric with the manual and the alert rules.
func checkNames(t *testing.T, page string) {
	t.Helper()
	found := func(pattern, text string) (names []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			names = append(names, match[1])
		}
		slices.Sort(names)
		return names
	}
	served, described := found(`# TYPE (yakgate_\w+)`, page), found("\\| `(yakgate_\\w+)`", read(t, "docs/operate/monitoring.md"))
	if !slices.Equal(served, described) {
		t.Errorf("the gateway serves %v\ndocs/operate/monitoring.md has %v", served, described)
	}
	for _, use := range regexp.MustCompile(`(yakgate_\w+)(?:\{(\w+)=~?"([^"]+)"\})?`).FindAllStringSubmatch(read(t, "deploy/alerts.yml"), -1) {
		pattern := `(?m)^` + use[1] + `[ {]`
		if use[2] == "code" { // the series appear with their first refusal
			pattern += `code=`
		} else if use[2] != "" {
			pattern += use[2] + `="(` + use[3] + `)"`
		}
		if !regexp.MustCompile(pattern).MatchString(page) {
			t.Errorf("an alert uses %s, which the gateway does not serve", use[0])
		}
	}
}

func TestGaugesAddUpOverGatewaysAndVanishWithTheStore(t *testing.T) {
	t.Parallel()
	redis := testbed.Redis(t)
	g := harness.Start(t, harness.Store(redis.URL), harness.Flags("--heartbeat", "300ms"))
	peer := g.Peer()
	agents := g.LibraryAgents(6, func(_ int, c *agent.Config) { c.Logger = slog.New(slog.DiscardHandler) })
	agents[0].Stop()
	g.AwaitAgent("lib-0", func(a *apiv1.Agent) bool { return !a.GetConnected() })
	g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: "lib-0", Type: "PING"})
	await(t, map[string]float64{`agents{state="online"}`: 5, `agents{state="offline"}`: 1, "queue_depth": 1, "store_up": 2}, g, peer)

	// A store that hangs must not make the scrape hang, which would hide the cause.
	redis.Pause()
	await(t, map[string]float64{"store_up": 0}, g)
	if _, there := scrape(g)["queue_depth"]; there {
		t.Error("the queue has a depth without a store")
	}
	redis.Resume()
	await(t, map[string]float64{"store_up": 2, "queue_depth": 1}, g, peer)
}

func TestLogsCarryTheCallersTraceID(t *testing.T) {
	t.Parallel()
	const traceID = "0af7651916cd43dd8448eb211c80319c"
	g := harness.Start(t, harness.Flags("--log-format", "json"))
	agent := g.Agent("web-1", harness.Flags("--log-format", "json"))
	harness.Run(t, "yakgate", harness.Flags("run", "SHELL", "--to", "web-1", "--args", `{"command": "false"}`, "--profile", g.Profile),
		harness.Env("TRACEPARENT=00-"+traceID+"-b7ad6b7169203331-01"))
	for _, p := range []*testbed.Process{g.Process, agent.Process} {
		p.Await("a line about the job", func() bool { return regexp.MustCompile(`"job_id".*\n`).MatchString(p.Log()) })
		for _, line := range regexp.MustCompile(`.*\n`).FindAllString(p.Log(), -1) {
			var entry struct {
				JobID   string `json:"job_id"`
				TraceID string `json:"trace_id"`
			}
			if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.JobID != "" && entry.TraceID != traceID {
				t.Errorf("the log has %s (%v)", line, err)
			}
		}
	}
}
