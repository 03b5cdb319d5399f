package docker

import (
	"fmt"
	"math"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/moby/moby/api/types/container"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestTheHostIsGivenToAContainerOnlyWithLocalPermission(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"allowed/site", "allowed-not", "private"} {
		must(t, os.MkdirAll(filepath.Join(dir, name), 0o755))
	}
	must(t, os.Symlink(dir+"/private", dir+"/allowed/link"))
	mount := func(path string) string { return fmt.Sprintf(`"volumes":["%s/%s:/x"]`, dir, path) }
	// What is permitted gets as far as the engine, which is not there.
	const permitted = "does not answer"
	for _, c := range []struct {
		config      Config
		extra, says string
	}{
		{Config{}, `"privileged":true`, "docker.allow_privileged"},
		{Config{AllowPrivileged: true}, `"privileged":true`, permitted},
		{Config{}, `"network":"host"`, "docker.allow_host_network"},
		{Config{AllowHostNetwork: true}, `"network":"host"`, permitted},
		{Config{}, `"volumes":["data:/x"]`, permitted},
		{Config{}, mount("allowed/site"), "docker.allow_mounts"},
		{Config{AllowMounts: []string{dir + "/allowed"}}, mount("allowed/site"), permitted},
		{Config{AllowMounts: []string{dir + "/allowed"}}, mount("allowed-not"), "docker.allow_mounts"},
		{Config{AllowMounts: []string{dir + "/allowed"}}, mount("allowed/link"), "docker.allow_mounts"},
		{Config{AllowMounts: []string{dir + "/allowed"}}, mount("allowed/link/absent"), "create it first"},
	} {
		c.config.Socket = dir + "/none.sock"
		engine, err := New(c.config)
		must(t, err)
		_, err = commandtest.Run(t.Context(), engine.Commands()[0], `{"name":"a","image":"b",`+c.extra+`}`)
		if err == nil || !strings.Contains(err.Error(), c.says) || strings.HasPrefix(c.says, "docker.") != fault.Is(err, fault.Forbidden) {
			t.Errorf("%s: got %v, want %q", c.extra, err, c.says)
		}
	}
}

func TestTheEngineIsAbsentStoppedOrRunning(t *testing.T) {
	dir, err := os.MkdirTemp("", "engine") // A socket's path must be short.
	must(t, err)
	defer os.RemoveAll(dir)
	engine, err := New(Config{Socket: dir + "/s"})
	must(t, err)
	absent := engine.State(t.Context())
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: dir + "/s"})
	must(t, err)
	running := engine.State(t.Context())
	listener.SetUnlinkOnClose(false)
	must(t, listener.Close())
	if stopped := engine.State(t.Context()); absent != service.Absent || running != service.Running || stopped != service.Stopped {
		t.Errorf("got %v, %v, %v", absent, running, stopped)
	}
}

func TestContainersThatShareAPortOrAWritableVolumeDoNotOverlap(t *testing.T) {
	type args = commandspec.DockerDeployArgs
	for _, c := range []struct {
		old, next args
		clash     bool
	}{
		{args{Ports: []string{"80:80"}}, args{Ports: []string{"127.0.0.1:80:81"}}, true},
		{args{Ports: []string{"80:80"}}, args{Ports: []string{"81:80", "80:80/udp"}}, false},
		{args{Network: "host"}, args{}, true},
		{args{Volumes: []string{"data:/a"}}, args{Volumes: []string{"data:/b"}}, true},
		{args{Volumes: []string{"data:/a:ro"}}, args{Volumes: []string{"data:/a:ro"}}, false},
	} {
		old, _ := specOf(c.old)
		next, _ := specOf(c.next)
		if reason := next.conflict(old); (reason != "") != c.clash {
			t.Errorf("%v then %v: %q", c.old, c.next, reason)
		}
	}
}

func TestAnImagesHealthSettingsLengthenTheWaitWithinBounds(t *testing.T) {
	type job = commandspec.DockerHealth
	type own = container.HealthConfig
	const s, huge = time.Second, math.MaxInt64
	test := []string{"CMD", "true"}
	for _, c := range []struct {
		job         job
		own         *own
		wait, probe time.Duration
	}{
		{job{}, nil, 60 * s, 10 * s},
		{job{}, &own{Test: []string{"NONE"}, StartPeriod: 600 * s}, 60 * s, 10 * s},
		{job{}, &own{Test: test}, 180 * s, 30 * s},
		{job{}, &own{Test: test, Interval: s, Timeout: 2 * s, Retries: 1}, 60 * s, 2 * s},
		{job{Port: 80}, &own{Test: test, StartPeriod: 100 * s, Interval: s, Timeout: 2 * s, Retries: 5}, 115 * s, 10 * s},
		{job{TimeoutSec: 5}, &own{Test: test, StartPeriod: 600 * s, Timeout: 45 * s}, 5 * s, 45 * s},
		{job{}, &own{Test: test, StartPeriod: huge, Interval: huge, Timeout: huge, Retries: math.MaxInt}, time.Hour, time.Hour},
		{job{}, &own{Test: test, StartPeriod: -s, Interval: -s, Timeout: -s, Retries: -1}, 180 * s, 30 * s},
	} {
		if wait, probe := healthLimits(c.job, c.own); wait != c.wait || probe != c.probe {
			t.Errorf("%+v and %+v give %s and %s", c.job, c.own, wait, probe)
		}
	}
}

func TestLabelsOfANewerAgentAreRefused(t *testing.T) {
	labels := map[string]string{nameLabel: "a", specLabel: `{"format":2}`}
	_, err := asManaged(container.InspectResponse{State: &container.State{}, Config: &container.Config{Labels: labels}}, "a")
	if !fault.Is(err, fault.UnsupportedVersion) {
		t.Error(err)
	}
}
