package agent

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// hostCache holds the latest description and status of the host, so that no heartbeat waits for a probe.
type hostCache struct {
	log *slog.Logger
	// found is the source's latest description. description is what the settings let the agent report of it.
	found       atomic.Pointer[agentv1.Host]
	description atomic.Pointer[description]
	status      atomic.Pointer[status]
	// refreshWanted wakes run. changed tells the session's writer of a new description.
	refreshWanted, changed notify.Signal

	// statusMu and describeMu keep an older status or description from replacing a newer. Either is enough to read
	// source, and both are needed to replace it. Lock order: statusMu, describeMu, publishMu.
	statusMu, describeMu sync.Mutex
	source               command.Host

	// publishMu guards the fields below. It is never held during a probe.
	publishMu sync.Mutex
	settings  *settings
	allowed   []string
	custom    []*agentv1.CommandSpec
}

type description struct {
	host *agentv1.Host
	hash string
}

type status struct {
	load     *agentv1.SystemLoad
	services map[string]agentv1.ServiceState
}

func newHostCache(s *settings) *hostCache {
	h := &hostCache{source: s.Host, log: s.Logger, refreshWanted: notify.New(), changed: notify.New()}
	h.status.Store(new(status))
	h.setSettings(s)
	return h
}

// setSettings publishes the allowlist and the capabilities of new settings. It probes nothing.
func (h *hostCache) setSettings(s *settings) {
	h.publishMu.Lock()
	defer h.publishMu.Unlock()
	h.settings = s
	h.allowed = slices.Sorted(maps.Keys(s.allowed))
	h.custom = nil
	for _, name := range slices.Sorted(maps.Keys(s.byType)) {
		if _, builtin := commandspec.Builtin(name); !builtin {
			h.custom = append(h.custom, s.byType[name].Spec.Proto())
		}
	}
	h.publish()
}

// setSource replaces the source. The new one is asked for the status first, because a description reports some of
// what Status finds out.
func (h *hostCache) setSource(ctx context.Context, source command.Host) {
	defer h.describe(ctx)
	h.statusMu.Lock()
	defer h.statusMu.Unlock()
	h.measure(ctx, source)
	h.describeMu.Lock()
	defer h.describeMu.Unlock()
	h.source = source
}

func (h *hostCache) run(ctx context.Context) {
	for {
		select {
		case <-h.refreshWanted:
			h.refresh(ctx)
		case <-ctx.Done():
			return
		}
	}
}

func (h *hostCache) refresh(ctx context.Context) {
	defer h.describe(ctx) // last, since it reports some of what Status finds out
	h.statusMu.Lock()
	defer h.statusMu.Unlock()
	h.measure(ctx, h.source)
}

func (h *hostCache) measure(ctx context.Context, source command.Host) {
	if source == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, hostReportInterval)
	defer cancel()
	// A probe that timed out may be incomplete, so its result is dropped.
	if load, services := source.Status(ctx); ctx.Err() == nil {
		h.status.Store(&status{load, services})
	}
}

func (h *hostCache) describe(ctx context.Context) {
	h.describeMu.Lock()
	defer h.describeMu.Unlock()
	if h.source == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, hostReportInterval)
	defer cancel()
	host := h.source.Describe(ctx)
	// A description that timed out may be incomplete. It is used only if there is no earlier one.
	if host != nil && (ctx.Err() == nil || h.found.Load().GetFingerprint() == "") {
		h.publishMu.Lock()
		defer h.publishMu.Unlock()
		h.found.Store(host)
		h.publish()
	}
}

// publish makes the description from found and the settings. The caller holds publishMu.
func (h *hostCache) publish() {
	found := h.found.Load()
	host := &agentv1.Host{
		Fingerprint: validText(found.GetFingerprint()), Facts: make(map[string]string, len(found.GetFacts())),
		Capabilities: h.settings.capabilities(found), AllowedCommands: h.allowed, CustomCommands: h.custom,
		Sites: found.GetSites(), Certificates: found.GetCertificates(),
		Datastores: found.GetDatastores(), Scripts: found.GetScripts(),
	}
	for name, value := range found.GetFacts() {
		host.Facts[validText(name)] = validText(value)
	}

	encoder := proto.MarshalOptions{Deterministic: true}
	data, err := encoder.Marshal(host)
	cut := err != nil || len(data) > wirelimit.HostBytes
	if cut {
		host.Sites, host.Certificates = nil, nil
		data, err = encoder.Marshal(host)
	}
	if err != nil || len(data) > wirelimit.HostBytes {
		host.Datastores, host.Scripts = nil, nil
		data, _ = encoder.Marshal(host) // what is left is valid text
	}
	sum := sha256.Sum256(data)
	hash := hex.EncodeToString(sum[:16])
	if last := h.description.Load(); last != nil && last.hash == hash {
		return
	}
	if cut {
		h.log.Warn("the host's sites and certificates, and if need be its datastores and scripts, are not reported, "+
			"because they are too many or not valid text", "limit_bytes", wirelimit.HostBytes)
	}
	h.description.Store(&description{host, hash})
	h.changed.Notify()
}
