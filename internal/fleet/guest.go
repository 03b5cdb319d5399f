package fleet

import (
	"cmp"
	"context"
	"crypto/sha256"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// The protocols by which agents connect. An agent of any but the first is a guest.
const (
	Native         = "native"
	OpAMP          = "opamp"
	LoongCollector = "loongcollector"
)

// IsExternal reports whether an agent speaks another protocol than ours.
func IsExternal(a *apiv1.Agent) bool { return cmp.Or(a.GetProtocol(), Native) != Native }

// ExternalServer is the server of the guest that a protocol knows by a key. Its ID is
// a hash, so no guest can choose that of another agent.
func ExternalServer(tenantID, protocol, key string) Server {
	const version = 4 // which every backend's validator accepts
	return Server{tenantID, uuid.NewHash(sha256.New(), uuid.Nil, []byte(tenantID+"\x00"+protocol+"\x00"+key), version).String()}
}

// ExternalAgent is a new agent of another protocol.
type ExternalAgent struct {
	Protocol string
	Labels   map[string]string
	// Unauthenticated says that anybody could speak in its name.
	Unauthenticated bool
	// AwaitsApproval leaves it without capabilities and commands until Approve.
	AwaitsApproval bool
	// TokenID names the token that let it in, if one did.
	TokenID string
	Description
}

// Description is what a guest says of itself. Whatever is past the limits is left
// out, since a guest cannot be asked to put it differently.
type Description struct {
	Name, InstanceID, Version string
	Facts                     map[string]string
	Capabilities              []string
	// Commands are the jobs that its protocol can carry to it.
	Commands []commandspec.Spec
	Services map[string]agentv1.ServiceState
	// Interval is how often it is expected to be heard from.
	Interval time.Duration
}

// RegisterExternal adds a guest to the fleet. Doing it again changes nothing.
func (f *Directory) RegisterExternal(ctx context.Context, server Server, g ExternalAgent) error {
	d := g.bounded(DefaultHeartbeat)
	return update(ctx, f.store, server, func(e *edit) error {
		if e.found {
			return nil
		}
		now := timestamppb.Now()
		e.Agent.Agent = &apiv1.Agent{
			TenantId: server.TenantID, ServerId: server.ID, AgentId: server.ID, Labels: g.Labels,
			Protocol: g.Protocol, Unauthenticated: g.Unauthenticated, AwaitingApproval: g.AwaitsApproval,
			State: offline, StateSince: now, EnrolledAt: now, AgentVersion: d.Version, ServiceStates: d.Services,
		}
		d.applyTo(e.Agent)
		for _, key := range server.aliasKeys(e.GetAgent()) {
			e.tx.Put(key, nil)
		}
		e.log(audit.AgentEnrolled, audit.ByAgent(server.ID), map[string]string{"protocol": g.Protocol, "token_id": g.TokenID})
		e.save()
		return nil
	})
}

// Approve trusts a guest that came without a credential.
func (f *Directory) Approve(ctx context.Context, c Caller, name string) (*apiv1.Agent, error) {
	return f.operate(ctx, c, name, func(e *edit) error {
		a := e.GetAgent()
		if !a.GetAwaitingApproval() || a.GetState() == revoked {
			return remedy.AgentNotPending.Of(fault.New(fault.WrongState, "%q is not waiting for approval", name))
		}
		a.AwaitingApproval = false
		e.log(audit.AgentApproved, c.Actor, map[string]string{"remote_address": a.GetRemoteAddress()})
		return nil
	})
}

// NotifyExternal has the Wake of a guest's visit called, on whichever gateway, once a commit
// in its partition is applied. It is only a hint.
func NotifyExternal(tx *store.Txn, a *apiv1.Agent) {
	if IsExternal(a) && a.GetGatewayId() != "" {
		tx.Hint(gatewayTopic(a.GetGatewayId()), []byte(Server{a.GetTenantId(), a.GetServerId()}.String()))
	}
}

// Describe stores what the guest now says of itself, if that is new.
func (c *Claim) Describe(ctx context.Context, d Description) error {
	f := c.presence
	d = d.bounded(f.heartbeat)
	f.mu.Lock()
	c.report(d.Version, d.Services)
	known := c.record
	f.mu.Unlock()
	if !d.applyTo(proto.CloneOf(known)) {
		return nil
	}
	return update(ctx, f.store, c.Server, func(e *edit) error {
		if err := c.Check(e.Agent); err != nil {
			return err
		}
		e.tx.AfterCommit(func() { c.remember(e.Agent) })
		aliases := c.Server.aliasKeys(e.GetAgent())
		if !d.applyTo(e.Agent) {
			return nil
		}
		for _, key := range aliases {
			e.tx.Delete(key)
		}
		for _, key := range c.Server.aliasKeys(e.GetAgent()) {
			e.tx.Put(key, nil)
		}
		e.log(audit.AgentStateChanged, audit.ByAgent(c.AgentID), map[string]string{
			"changed": "host", "capabilities": strings.Join(e.GetAgent().GetCapabilities(), ","),
		})
		e.save()
		return nil
	})
}

// applyTo reports whether it changed the record. The version and the services
// are left to the claim, which writes them with the presence.
func (d Description) applyTo(r *recordv1.Agent) bool {
	before, a := proto.CloneOf(r), r.GetAgent()
	if a.GetAwaitingApproval() {
		d.Capabilities, d.Commands = nil, nil
	}
	a.Name, a.InstanceId = cmp.Or(d.Name, a.GetAgentId()), d.InstanceID
	a.Facts, a.Capabilities, a.AllowedCommands = d.Facts, d.Capabilities, nil
	r.HeartbeatInterval, r.CustomCommands = durationpb.New(d.Interval), nil
	for _, spec := range d.Commands {
		a.AllowedCommands, r.CustomCommands = append(a.AllowedCommands, spec.Type), append(r.CustomCommands, spec.Proto())
	}
	return !proto.Equal(before, r)
}

func (d Description) bounded(interval time.Duration) Description {
	d.Name, d.InstanceID, d.Interval = asName(d.Name), asName(d.InstanceID), cmp.Or(d.Interval, interval)
	if !fits(d.Version) {
		d.Version = ""
	}
	d.Capabilities = fitting(slices.Clone(d.Capabilities))
	d.Facts = boundedMap(d.Facts, fits)
	d.Services = boundedMap(d.Services, func(agentv1.ServiceState) bool { return true })
	return d
}

func fits(text string) bool {
	return len(text) <= wirelimit.NameBytes && text == strings.ToValidUTF8(text, "")
}

func fitting(names []string) []string {
	names = slices.DeleteFunc(names, func(name string) bool { return name == "" || !fits(name) })
	slices.Sort(names)
	names = slices.Compact(names)
	return names[:min(len(names), HostEntries)]
}

func boundedMap[V any](all map[string]V, keep func(V) bool) map[string]V {
	kept := map[string]V{}
	for _, key := range fitting(slices.Collect(maps.Keys(all))) {
		if keep(all[key]) {
			kept[key] = all[key]
		}
	}
	return kept
}

// asName returns text in a form that CheckName accepts, which may be empty.
func asName(text string) string {
	name := strings.TrimLeft(strings.Join(strings.FieldsFunc(strings.ToValidUTF8(text, "-"), oddInName), "-"), "-")
	return strings.ToValidUTF8(name[:min(len(name), wirelimit.NameBytes)], "")
}
