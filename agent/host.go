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

// hostWatch keeps the latest word on the host, so that no heartbeat waits for it.
type hostWatch struct {
	source       command.Host
	capabilities []string
	allowed      []string
	custom       []*agentv1.CommandSpec
	log          *slog.Logger

	described atomic.Pointer[description]
	status    atomic.Pointer[status]
	// wanted asks for a refresh, and changed tells the writer of a new description.
	wanted, changed notify.Signal
	// describing keeps an older description from replacing a newer.
	describing sync.Mutex
}

type description struct {
	host *agentv1.Host
	hash string
}

type status struct {
	load     *agentv1.SystemLoad
	services map[string]agentv1.ServiceState
}

func newHostWatch(config Config, commands map[string]command.Command, allowed map[string]bool) *hostWatch {
	h := &hostWatch{
		source: config.Host, capabilities: words(config.AllowCapabilities), allowed: slices.Sorted(maps.Keys(allowed)),
		log: config.Logger, wanted: notify.New(), changed: notify.New(),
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

func (h *hostWatch) run(ctx context.Context) {
	for h.source != nil {
		select {
		case <-h.wanted:
			h.refresh(ctx)
		case <-ctx.Done():
			return
		}
	}
}

func (h *hostWatch) refresh(ctx context.Context) {
	if h.source == nil {
		return
	}
	defer h.describe(ctx) // last, since it reports some of what Status finds out
	ctx, cancel := context.WithTimeout(ctx, hostReportInterval)
	defer cancel()
	// What a probe says after its time is up may be only part of the truth.
	if load, services := h.source.Status(ctx); ctx.Err() == nil {
		h.status.Store(&status{load, services})
	}
}

func (h *hostWatch) describe(ctx context.Context) {
	if h.source == nil {
		return
	}
	h.describing.Lock()
	defer h.describing.Unlock()
	ctx, cancel := context.WithTimeout(ctx, hostReportInterval)
	defer cancel()
	if host := h.source.Describe(ctx); host != nil && (ctx.Err() == nil || h.described.Load().host.GetFingerprint() == "") {
		h.publish(host)
	}
}

func (h *hostWatch) publish(found *agentv1.Host) {
	text := func(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }
	host := &agentv1.Host{
		Fingerprint: text(found.GetFingerprint()), Facts: make(map[string]string, len(found.GetFacts())),
		AllowedCommands: h.allowed, CustomCommands: h.custom, Sites: found.GetSites(), Certificates: found.GetCertificates(),
		Datastores: found.GetDatastores(), Scripts: found.GetScripts(),
	}
	for name, value := range found.GetFacts() {
		host.Facts[text(name)] = text(value)
	}
	for _, name := range found.GetCapabilities() {
		if len(h.capabilities) == 0 || slices.ContainsFunc(h.capabilities, func(ok string) bool { return strings.EqualFold(ok, name) }) {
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
	if last := h.described.Load(); last != nil && last.hash == hash {
		return
	}
	if cut {
		h.log.Warn("the host's sites and certificates, and if need be its datastores and scripts, are not reported, being too many or not valid text", "limit_bytes", wirelimit.HostBytes)
	}
	h.described.Store(&description{host, hash})
	h.changed.Notify()
}
