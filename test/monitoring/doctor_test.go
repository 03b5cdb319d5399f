package monitoring

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func wantReport(t *testing.T, r harness.Result, code int, lines ...string) {
	t.Helper()
	for _, line := range lines {
		if r.Code != code || !regexp.MustCompile(`(?m)^`+line).MatchString(r.Stdout) {
			t.Errorf("want exit code %d and the line %q, got %d:\n%s%s", code, line, r.Code, r.Stdout, r.Stderr)
			return
		}
	}
}

func TestTheGatewaysDoctorNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	redis := testbed.Redis(t)
	g := harness.Start(t, harness.Store(redis.URL), harness.Flags("--heartbeat", "1s"))
	doctor := func(flags ...string) harness.Result {
		return harness.Run(t, "yakgate", harness.Flags("doctor", "--data-dir", g.Dir, "--store", redis.URL,
			"--agent-listen", g.AgentAddr, "--api-listen", g.APIAddr, "--ops-listen", g.OpsAddr), harness.Flags(flags...))
	}
	wantReport(t, doctor(), 0, "ok +credentials", "ok +permissions", "ok +clock", "ok +certificates", "ok +disk", "ok +gateway +running and ready")

	other := harness.Start(t)
	wantReport(t, doctor("--data-dir", t.TempDir()), 1, "failed +credentials .*yakgate init")
	g.Stop()
	wantReport(t, doctor(), 0, "ok +gateway +not running", "ok +store", "ok +api-listen")
	wantReport(t, doctor("--api-listen", other.APIAddr), 1, "failed +api-listen .*in use")
	other.Stop()
	wantReport(t, doctor("--data-dir", other.Dir), 1, "failed +store .*other credentials")

	g.Start()
	redis.Kill()
	testbed.Eventually(t, "the gateway to notice", func() bool { status, _ := g.Ops("/readyz"); return status == http.StatusServiceUnavailable })
	if err := os.Chmod(filepath.Join(g.Dir, "admin.json"), 0o644); err != nil {
		t.Fatal(err)
	}
	wantReport(t, doctor(), 1, "failed +gateway +running, and not ready", "failed +permissions .*admin.json")
}

func TestTheAgentsDoctorNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	g, other := harness.Start(t), harness.Start(t)
	agent := g.Agent("web-1")
	doctor := func(gateway string) harness.Result {
		return harness.Run(t, "yak-agent", harness.Flags("doctor", "--state-dir", agent.Dir, "--gateway", gateway))
	}
	wantReport(t, doctor(g.AgentAddr), 0, "ok +disk", "ok +certificate", "ok +dns", "ok +proxy", "ok +tls", "ok +pin")
	wantReport(t, doctor(other.AgentAddr), 1, "failed +pin ")
	wantReport(t, doctor(g.OpsAddr), 1, "failed +tls ")
	wantReport(t, doctor(g.APIAddr), 1, "failed +tls .*API")
	wantReport(t, doctor(testbed.FreeAddr(t)), 1, "failed +tcp .*refused")
}
