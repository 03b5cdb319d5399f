package host

import (
	"context"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/shirou/gopsutil/v4/cpu"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}

// emptyHost has every service configured at a path in dir.
func emptyHost(dir string) *service.Set {
	config := service.Config{}
	for _, name := range []string{service.Nginx, service.Apache, service.OLS, service.MySQL, service.Redis, service.Docker, service.PHPFPM} {
		config[name] = service.Settings{Binary: filepath.Join(dir, name), PIDFile: filepath.Join(dir, name+".pid")}
	}
	return service.NewSet(config)
}

func TestCapabilitiesAndStatesFollowTheHost(t *testing.T) {
	dir := t.TempDir()
	h := New(Config{Services: emptyHost(dir)})
	has := func(name string) bool { return slices.Contains(h.Describe(t.Context()).GetCapabilities(), name) }
	if _, states := h.Status(t.Context()); has("nginx") || has("webserver") || !has("shell") || states["nginx"] != service.Absent {
		t.Fatalf("got %v and %v", h.Describe(t.Context()), states)
	}
	write(t, dir+"/nginx", "")
	testbed.Eventually(t, "nginx to be noticed", func() bool { return has("nginx") && has("webserver") })
	if _, states := h.Status(t.Context()); states["nginx"] != service.Stopped {
		t.Errorf("got %v", states)
	}
}

func TestAnEngineThatIsNotDockerdCountsAsDocker(t *testing.T) {
	h := New(Config{Services: emptyHost(t.TempDir()), Docker: func(context.Context) agentv1.ServiceState { return service.Running }})
	if _, states := h.Status(t.Context()); states["docker"] != service.Running || !slices.Contains(h.Describe(t.Context()).GetCapabilities(), "docker") {
		t.Errorf("got %v and %v", states, h.Describe(t.Context()))
	}
}

func TestEachDescriptionIsTheCallersOwnAndHasTheLatestSites(t *testing.T) {
	domain := "a.example"
	h := New(Config{Services: emptyHost(t.TempDir()), Describers: []func(*agentv1.Host){func(d *agentv1.Host) {
		d.Sites = append(d.Sites, &agentv1.Site{Domain: domain})
	}}})
	first := h.Describe(t.Context())
	first.Facts["os"], first.Capabilities[0], domain = "spoilt", "spoilt", "b.example"
	second := h.Describe(t.Context())
	name, _ := os.Hostname()
	if facts := second.GetFacts(); facts["os"] != runtime.GOOS || facts["hostname"] != name || facts["kernel"] == "" ||
		slices.Contains(second.GetCapabilities(), "spoilt") || len(second.GetSites()) != 1 || second.GetSites()[0].GetDomain() != domain {
		t.Errorf("got %v", second)
	}
}

func TestLoadIsMeasured(t *testing.T) {
	load, _ := New(Config{Services: emptyHost(t.TempDir())}).Status(t.Context())
	if load.GetMemoryTotalBytes() == 0 || load.GetDiskTotalBytes() == 0 || load.GetMemoryPercent() <= 0 || load.GetMemoryPercent() > 100 {
		t.Errorf("got %v", load)
	}
}

func TestCPUIsTheBusyShareSinceTheLastReading(t *testing.T) {
	var m cpuMeter
	for _, c := range []struct{ user, idle, want float64 }{{10, 90, 10}, {13, 91, 75}, {13, 91.01, 75}, {1, 1, 75}, {2, 2, 50}} {
		if got := m.read(cpu.TimesStat{User: c.user, Idle: c.idle}); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestTheFingerprintIsStableAndTellsClonesApart(t *testing.T) {
	root := t.TempDir() + "/"
	write(t, root+"etc/machine-id", "0123abcd\n")
	write(t, root+"sys/class/dmi/id/product_uuid", "one")
	first, again := fingerprint(root), fingerprint(root)
	write(t, root+"sys/class/dmi/id/product_uuid", "two")
	if clone := fingerprint(root); first != again || first == clone || strings.Contains(first, "0123abcd") {
		t.Errorf("got %s, %s and %s", first, again, clone)
	}
}

func FuzzParseOSRelease(f *testing.F) {
	f.Add("# ID=no\nNAME='Rocky Linux'\n")
	f.Fuzz(func(t *testing.T, before string) {
		if got := parseOSRelease(before + "\nID=\"rocky\"\r\n")["ID"]; got != "rocky" {
			t.Errorf("got %q", got)
		}
	})
}

func TestOnlyWhatScriptRunWouldRunIsListed(t *testing.T) {
	dir := t.TempDir()
	for name, mode := range map[string]os.FileMode{"b.sh": 0o700, "a": 0o755, "README": 0o644, ".swap": 0o755, "\xff": 0o755} {
		expect.OK(os.WriteFile(dir+"/"+name, nil, mode))
	}
	expect.OK(os.Mkdir(dir+"/lib", 0o755))
	expect.OK(os.Symlink("a", dir+"/link"))
	if got := New(Config{ScriptsDir: dir}).Describe(t.Context()).GetScripts(); !slices.Equal(got, []string{"a", "b.sh"}) {
		t.Errorf("got %q", got)
	}
}
