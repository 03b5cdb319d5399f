package agent

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"log/slog"
	"maps"
	"slices"
	"strings"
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
	source       command.Host
	capabilities []string
	allowed      []string
	custom       []*agentv1.CommandSpec
	log          *slog.Logger

	description atomic.Pointer[description]
	status      atomic.Pointer[status]
	// refreshWanted wakes run. changed tells the session's writer of a new description.
	refreshWanted, changed notify.Signal
	// describeMu keeps an older description from replacing a newer.
	describeMu sync.Mutex
}

type description struct {
	host *agentv1.Host
	hash string
}

type status struct {
	load     *agentv1.SystemLoad
	services map[string]agentv1.ServiceState
}

func newHostCache(config Config, commands map[string]command.Command, allowed map[string]bool) *hostCache {
	h := &hostCache{
		source: config.Host, capabilities: trimmed(config.AllowCapabilities),
		allowed: slices.Sorted(maps.Keys(allowed)),
		log:     config.Logger, refreshWanted: notify.New(), changed: notify.New(),
	}
	for _, name := range slices.Sorted(maps.Keys(commands)) {
		if _, builtin := commandspec.Builtin(name); !builtin {
			h.custom = append(h.custom, commands[name].Spec.Proto())
		}
	}
	h.status.Store(new(status))
	h.publish(new(agentv1.Host))
	return h
}

func (h *hostCache) run(ctx context.Context) {
	for h.source != nil {
		select {
		case <-h.refreshWanted:
			h.refresh(ctx)
		case <-ctx.Done():
			return
		}
	}
}

func (h *hostCache) refresh(ctx context.Context) {
	if h.source == nil {
		return
	}
	defer h.describe(ctx) // last, since it reports some of what Status finds out
	ctx, cancel := context.WithTimeout(ctx, hostReportInterval)
	defer cancel()
	// A probe that timed out may be incomplete, so its result is dropped.
	if load, services := h.source.Status(ctx); ctx.Err() == nil {
		h.status.Store(&status{load, services})
	}
}

func (h *hostCache) describe(ctx context.Context) {
	if h.source == nil {
		return
	}
	h.describeMu.Lock()
	defer h.describeMu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, hostReportInterval)
	defer cancel()
	host := h.source.Describe(ctx)
	// A description that timed out may be incomplete. It is used only if there is no earlier one.
	if host != nil && (ctx.Err() == nil || h.description.Load().host.GetFingerprint() == "") {
		h.publish(host)
	}
}

func (h *hostCache) publish(found *agentv1.Host) {
	text := func(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }
	host := &agentv1.Host{
		Fingerprint: text(found.GetFingerprint()), Facts: make(map[string]string, len(found.GetFacts())),
		AllowedCommands: h.allowed, CustomCommands: h.custom,
		Sites: found.GetSites(), Certificates: found.GetCertificates(),
		Datastores: found.GetDatastores(), Scripts: found.GetScripts(),
	}
	for name, value := range found.GetFacts() {
		host.Facts[text(name)] = text(value)
	}
	for _, name := range found.GetCapabilities() {
		sameName := func(allowed string) bool { return strings.EqualFold(allowed, name) }
		if len(h.capabilities) == 0 || slices.ContainsFunc(h.capabilities, sameName) {
			host.Capabilities = append(host.Capabilities, text(name))
		}
	}
	slices.Sort(host.Capabilities)
	host.Capabilities = slices.Compact(host.Capabilities)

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
