// Package host reports the machine that an agent runs on: who it is, what it can
// do and how it is doing. It only reads, and is cheap enough to ask after every job.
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
	// Survey, if set, does the slow work behind a Describer. It runs with Status,
	// since a job's result waits for a description and nothing waits for that.
	Survey func(ctx context.Context)
	// ScriptsDir, if set, is the folder whose executables are listed.
	ScriptsDir string
}

// Host is a command.Host. It is safe for concurrent use.
type Host struct {
	config      Config
	fingerprint func() string

	surveyMu sync.Mutex // guards the next three
	surveyed time.Time
	caps     []string
	facts    map[string]string

	loadMu sync.Mutex // guards cpu
	cpu    cpuMeter
}

// New reads nothing until it is asked.
func New(config Config) *Host {
	if config.Services == nil {
		config.Services = service.NewSet(nil)
	}
	return &Host{config: config, fingerprint: sync.OnceValue(func() string { return fingerprint("/") })}
}

// Describe sees a change of capabilities or facts within HostSurvey, and
// what the Describers add at once.
func (h *Host) Describe(ctx context.Context) *agentv1.Host {
	h.surveyMu.Lock()
	if time.Since(h.surveyed) >= HostSurvey {
		h.caps, h.facts, h.surveyed = h.capabilities(ctx), facts(ctx), time.Now()
	}
	described := &agentv1.Host{Fingerprint: h.fingerprint(), Capabilities: slices.Clone(h.caps), Facts: maps.Clone(h.facts)}
	h.surveyMu.Unlock()
	described.Scripts = scripts(h.config.ScriptsDir)
	for _, describe := range h.config.Describers {
		describe(described)
	}
	slices.Sort(described.Capabilities)
	described.Capabilities = slices.Compact(described.Capabilities)
	return described
}

// Status measures the load, and looks at each service, anew.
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

func scripts(dir string) (names []string) {
	entries, _ := os.ReadDir(dir) // most hosts have no such folder
	for _, entry := range entries {
		info, err := entry.Info()
		if err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0 && utf8.ValidString(entry.Name()) && entry.Name()[0] != '.' {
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
		if found[name] = strings.ToValidUTF8(value, "?"); value == "" {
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

// fingerprint hashes what outlasts a reboot and a new name. The firmware's UUID
// tells apart two machines made from one disk image. The host's name is the last resort.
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
