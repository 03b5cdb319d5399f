package loongcollector

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"strconv"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/commandspec"
	wire "github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector/loongcollectorv2"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// The bits of an agent's capabilities.
const (
	acceptsPipelines = 1 << iota
	acceptsInstances
	acceptsCommands
)

// instanceName turns an instance ID, which may be any bytes, into a name that the fleet accepts.
func instanceName(id []byte) (string, error) {
	if len(id) == 0 {
		return "", fault.Field("instance_id", "is required")
	}
	if fleet.CheckName(string(id)) == nil {
		return string(id), nil
	}
	sum := sha256.Sum256(id)
	return hex.EncodeToString(sum[:16]), nil
}

// describe reads a heartbeat with the full state. Tags and attributes become facts,
// never labels, so that an agent cannot put itself in an operator's group.
func (s *Server) describe(h *wire.Heartbeat, req request, instance string) (fleet.Server, fleet.Description) {
	a := h.GetAttributes()
	d := fleet.Description{
		Name: text(a.GetHostname()), InstanceID: instance, Version: text(a.GetVersion()), Interval: s.config.Interval,
	}
	d.Facts = map[string]string{
		"ip": cmp.Or(text(a.GetIp()), req.from.Addr().String()), "hostname": d.Name, "agent_type": text(h.GetAgentType()),
		"running_status": text(h.GetRunningStatus()), "started_at": strconv.FormatInt(h.GetStartedAt(), 10),
	}
	if id := a.GetHostId(); len(id) > 0 {
		d.Facts["id"] = text(id)
	}
	for prefix, pairs := range map[string][]*wire.Pair{"tag.": h.GetTags(), "attribute.": a.GetExtras()} {
		for _, pair := range pairs {
			d.Facts[prefix+text(pair.GetName())] = text(pair.GetValue())
		}
	}
	for bit, kind := range map[uint64]rollout.Kind{acceptsPipelines: rollout.Pipeline, acceptsInstances: rollout.Instance} {
		if h.GetCapabilities()&bit != 0 {
			d.Capabilities = append(d.Capabilities, kind.Capability())
		}
	}
	if h.GetCapabilities()&acceptsCommands != 0 {
		d.Commands = []commandspec.Spec{customCommand}
	}
	// The instance ID changes at each restart, so it is not part of the agent's identity.
	key := strconv.Quote(d.Name) + strconv.Quote(d.Facts["ip"]) + strconv.Quote(d.Facts["agent_type"])
	return fleet.ExternalServer(s.config.TenantID, fleet.LoongCollector, key), d
}

// connectDescribed connects an agent that has described itself. It registers the agent first if it is new.
func (s *Server) connectDescribed(ctx context.Context, conn fleet.ExternalConnection, d fleet.Description) (*fleet.Claim, error) {
	claim, err := s.config.Presence.ConnectExternal(ctx, conn)
	if fault.Is(err, fault.NotFound) {
		if !s.newAgents.Allow(listen.Source(conn.Remote)) {
			return nil, fault.Retry(fault.Unavailable, "too many new agents are arriving; try again with the next heartbeat")
		}
		agent := fleet.ExternalAgent{Protocol: fleet.LoongCollector, Unauthenticated: true, Description: d}
		if err := s.config.Fleet.RegisterExternal(ctx, conn.Server, agent); err != nil {
			return nil, err
		}
		claim, err = s.config.Presence.ConnectExternal(ctx, conn)
	}
	return claim, err
}

// connectKnown connects an agent that gives only its instance ID. It fails with ERR_NOT_FOUND unless some agent had
// that ID in its last full state.
func (s *Server) connectKnown(ctx context.Context, conn fleet.ExternalConnection, instance string) (*fleet.Claim, error) {
	caller := fleet.Caller{TenantID: s.config.TenantID, MaySee: func(labels map[string]string) bool {
		return labels["host/protocol"] == fleet.LoongCollector
	}}
	r, err := s.config.Fleet.Resolve(ctx, caller, instance)
	if fault.IsRetryable(err) {
		return nil, err
	}
	if err != nil || r.GetAgent().GetInstanceId() != instance {
		return nil, fault.New(fault.NotFound, "this instance is not known; send a heartbeat with the full state")
	}
	conn.Server = fleet.Server{TenantID: s.config.TenantID, ID: r.GetAgent().GetServerId()}
	return s.config.Presence.ConnectExternal(ctx, conn)
}

func (req request) connection() fleet.ExternalConnection {
	return fleet.ExternalConnection{Transport: "http", Remote: req.from.String()}
}

// updateLedger runs fn on the record of what the agent has been sent. It writes the record only if fn changed it.
func updateLedger(ctx context.Context, claim *fleet.Claim, fn func(*recordv1.LoongCollectorLedger)) error {
	key := ledgerPrefix + claim.Server.String()
	return store.Update(ctx, claim.Store(), claim.Server.Partition(), func(tx *store.Txn) error {
		ledger := new(recordv1.LoongCollectorLedger)
		if _, err := tx.Load(ctx, key, ledger); err != nil {
			return err
		}
		before := proto.CloneOf(ledger)
		fn(ledger)
		switch {
		case proto.Equal(before, ledger):
		case proto.Size(ledger) == 0:
			tx.Delete(key)
		default:
			tx.Save(key, ledger)
		}
		return nil
	})
}
