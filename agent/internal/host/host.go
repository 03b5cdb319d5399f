// Package host reports the identity, capabilities and load of the machine that an agent runs on. It only reads, and
// is cheap enough to call after every job.
package host

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	gohost "github.com/shirou/gopsutil/v4/host"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Config says where to look.
type Config struct {
	// Services defaults to the usual places.
	Services *service.Set
	// Docker, if set, asks the container engine itself, which need not be dockerd.
	// It answers service.Absent if it finds none.
	Docker func(ctx context.Context) agentv1.ServiceState
	// Describers add to each description: sites, certificates, capabilities.
	Describers []func(*agentv1.Host)
	// Survey, if set, does the slow probing whose results a Describer reports. It runs with Status and not with
	// Describe, because a job's result waits for Describe and nothing waits for Status.
	Survey func(ctx context.Context)
	// ScriptsDir, if set, is the folder whose executables are listed.
	ScriptsDir string
}

// Host is a command.Host. It is safe for concurrent use.
type Host struct {
	config      Config
	fingerprint func() string

	cacheMu  sync.Mutex // guards cachedAt, caps and facts
	cachedAt time.Time
	caps     []string
	facts    map[string]string

	loadMu sync.Mutex // guards cpu
	cpu    cpuMeter

	disks diskMeter
}

// New reads nothing until it is asked.
func New(config Config) *Host {
	if config.Services == nil {
		config.Services = service.NewSet(nil)
	}
	return &Host{config: config, fingerprint: sync.OnceValue(func() string { return fingerprint("/") })}
}

// Describe reuses the capabilities and facts for up to HostSurvey. It calls the Describers every time.
func (h *Host) Describe(ctx context.Context) *agentv1.Host {
	h.cacheMu.Lock()
	if time.Since(h.cachedAt) >= HostSurvey {
		h.caps = h.capabilities(ctx)
		h.facts = facts(ctx)
		h.cachedAt = time.Now()
	}
	described := &agentv1.Host{
		Fingerprint: h.fingerprint(), Capabilities: slices.Clone(h.caps), Facts: maps.Clone(h.facts),
	}
	h.cacheMu.Unlock()
	described.Scripts = scripts(h.config.ScriptsDir)
	for _, describe := range h.config.Describers {
		describe(described)
	}
	slices.Sort(described.Capabilities)
	described.Capabilities = slices.Compact(described.Capabilities)
	return described
}

// Status measures the load and probes each service. It caches nothing.
func (h *Host) Status(ctx context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	ctx, cancel := context.WithTimeout(ctx, service.HostProbe)
	defer cancel()
	if survey := h.config.Survey; survey != nil {
		var surveying sync.WaitGroup
		defer surveying.Wait()
		surveying.Go(func() { survey(ctx) })
	}
	load, states := h.load(ctx), h.config.Services.States(ctx)
	if engine := h.engine(ctx); engine != service.Absent {
		states[service.Docker] = engine
	}
	return load, states
}

func (h *Host) engine(ctx context.Context) agentv1.ServiceState {
	if h.config.Docker == nil {
		return service.Absent
	}
	return h.config.Docker(ctx)
}

func (h *Host) capabilities(ctx context.Context) []string {
	ctx, cancel := context.WithTimeout(ctx, service.HostProbe)
	defer cancel()
	found := h.config.Services.Installed()
	if slices.Contains(found, service.Nginx) || slices.Contains(found, service.Apache) {
		found = append(found, "webserver")
	}
	if !slices.Contains(found, service.Docker) && h.engine(ctx) != service.Absent {
		found = append(found, service.Docker)
	}
	if h.config.Services.HasSystemd() {
		found = append(found, "systemd")
	}
	if _, err := os.Stat("/bin/sh"); err == nil {
		found = append(found, "shell")
	}
	return found
}

// CheckCapability refuses a name that is no capability of any host. Letter case does not matter, and "" passes.
func CheckCapability(typed string) error {
	name := strings.ToLower(strings.TrimSpace(typed))
	known := []string{
		service.Nginx, service.Apache, service.OLS, service.MySQL, service.Redis, service.PostgreSQL, service.Docker,
		service.PHPFPM, "webserver", "systemd", "shell",
	}
	serviceName, err := commandspec.ServiceName(name)
	switch {
	case name == "" || name == serviceName || slices.Contains(known, name):
		return nil
	case err == nil:
		return fault.Field("allow-capability", "%q is not a capability; name it %q here", name, serviceName)
	}
	return fault.Field("allow-capability", "%.64q is not one of %s%s", typed, strings.Join(known, ", "), fault.Suggest(name, known))
}

func scripts(dir string) (names []string) {
	entries, _ := os.ReadDir(dir) // most hosts have no such folder
	for _, entry := range entries {
		info, err := entry.Info()
		executable := err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0
		if executable && utf8.ValidString(entry.Name()) && entry.Name()[0] != '.' {
			names = append(names, entry.Name())
		}
	}
	return names[:min(len(names), ListedScripts)]
}

func facts(ctx context.Context) map[string]string {
	found := map[string]string{"os": runtime.GOOS, "arch": runtime.GOARCH, "cpus": strconv.Itoa(runtime.NumCPU())}
	found["hostname"], _ = os.Hostname()
	found["kernel"], _ = gohost.KernelVersionWithContext(ctx)
	for _, file := range []string{"/etc/os-release", "/usr/lib/os-release"} {
		if text, err := os.ReadFile(file); err == nil {
			release := parseOSRelease(string(text))
			found["distro"], found["distro_version"] = release["ID"], release["VERSION_ID"]
			break
		}
	}
	for name, value := range found {
		found[name] = strings.ToValidUTF8(value, "?")
		if value == "" {
			delete(found, name)
		}
	}
	return found
}

func parseOSRelease(text string) map[string]string {
	values := map[string]string{}
	for line := range strings.Lines(strings.TrimPrefix(text, "\uFEFF")) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), "="); ok && !strings.HasPrefix(name, "#") {
			values[name] = strings.Trim(value, `"'`)
		}
	}
	return values
}

// fingerprint hashes the identifiers that survive a reboot and a rename. The firmware's UUID tells apart two
// machines made from one disk image. The host's name is used only if there is no other identifier.
func fingerprint(root string) string {
	read := func(file string) string {
		text, _ := os.ReadFile(root + file)
		return strings.TrimSpace(string(text))
	}
	machine, firmware := read("etc/machine-id"), read("sys/class/dmi/id/product_uuid")
	if machine == "" && firmware == "" {
		machine, _ = os.Hostname()
	}
	sum := sha256.Sum256([]byte("yakgate host fingerprint\x00" + machine + "\x00" + firmware))
	return hex.EncodeToString(sum[:])
}
