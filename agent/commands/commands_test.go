package commands

import (
	"encoding/json"
	"os"
	"runtime"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/commandspec"
)

func TestNewOffersTheBuiltinsAndCreatesNothing(t *testing.T) {
	state := t.TempDir()
	all, _, err := New(Config{}, state)
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range strings.Fields("PING SHELL SCRIPT_RUN SERVICE_RELOAD SERVICE_START SERVICE_STOP SERVICE_RESTART SITE_CREATE SITE_DELETE SSL_ISSUE SSL_APPLY DOCKER_DEPLOY QUERY") {
		if commandtest.Find(t, all, name).Spec.Schema != commandspec.MustBuiltin(name).Schema {
			t.Errorf("%s has not the schema that the gateway checks", name)
		}
	}
	if entries, err := os.ReadDir(state); err != nil || len(entries) > 0 {
		t.Errorf("the state folder has %v, %v", entries, err)
	}
}

func TestAMistakeInTheConfigurationStopsTheStart(t *testing.T) {
	for text, says := range map[string]string{
		"services: {ngnix: {wait: 5s}}": `did you mean "nginx"`,
		"docker: {allow_mounts: [srv]}": "docker.allow_mounts",
		"docker: {socket: 'tcp://a:1'}": "docker.socket",
	} {
		var cfg Config
		if err := yaml.Unmarshal([]byte(text), &cfg); err != nil {
			t.Fatal(err)
		}
		if _, _, err := New(cfg, t.TempDir()); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestPingAnswersWithNameOSAndUptime(t *testing.T) {
	job := new(commandtest.Job)
	result, err := job.Run(t.Context(), Ping(), "")
	if err != nil {
		t.Fatal(err)
	}
	var data struct {
		Hostname, OS string
		UptimeSec    uint64 `json:"uptime_sec"`
	}
	name, _ := os.Hostname()
	if err := json.Unmarshal(result.Data, &data); err != nil || data.Hostname != name || data.OS != runtime.GOOS || data.UptimeSec == 0 {
		t.Errorf("got %s, %v", result.Data, err)
	}
	if stdout, _ := job.Output(); !strings.HasPrefix(result.Summary, name+" ("+runtime.GOOS) || result.Changed || stdout != "" {
		t.Errorf("got %+v and %q", result, stdout)
	}
}
