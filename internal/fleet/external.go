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

// The protocols by which agents connect. An agent whose protocol is not Native is external.
const (
	Native         = "native"
	OpAMP          = "opamp"
	LoongCollector = "loongcollector"
)

// IsExternal reports whether an agent speaks a protocol other than the native one.
func IsExternal(a *apiv1.Agent) bool { return cmp.Or(a.GetProtocol(), Native) != Native }

// ExternalServer returns the server of an external agent, given the key that identifies it in
// its protocol. The ID is a hash, so an external agent cannot choose another agent's ID.
func ExternalServer(tenantID, protocol, key string) Server {
	const version = 4 // Some backends accept only this version of UUID.
	return Server{tenantID, uuid.NewHash(sha256.New(), uuid.Nil, []byte(tenantID+"\x00"+protocol+"\x00"+key), version).String()}
}

// ExternalAgent is a new agent of another protocol.
type ExternalAgent struct {
	Protocol string
	Labels   map[string]string
	// Unauthenticated means that the agent has shown no credential.
	Unauthenticated bool
	// AwaitsApproval leaves it without capabilities and commands until Approve.
	AwaitsApproval bool
	// TokenID names the token that let it in, if one did.
	TokenID string
	Description
}

// Description is what an external agent reports about itself. Parts that exceed the limits are
// dropped and not refused, because these protocols cannot ask the agent for less.
type Description struct {
	Name, InstanceID, Version string
	Facts                     map[string]string
	Capabilities              []string
	// Commands are the jobs that its protocol can carry to it.
	Commands []commandspec.Spec
	Services map[string]agentv1.ServiceState
	// Interval is how often the agent is expected to report.
	Interval time.Duration
}

// RegisterExternal adds an external agent to the fleet. Doing it again changes nothing.
func (d *Directory) RegisterExternal(ctx context.Context, server Server, g ExternalAgent) error {
	description := g.bounded()
	return update(ctx, d.store, server, func(e *edit) error {
		if e.found {
			return nil
		}
		now := timestamppb.Now()
		e.Agent.Agent = &apiv1.Agent{
			TenantId: server.TenantID, ServerId: server.ID, AgentId: server.ID, Labels: g.Labels,
			Protocol: g.Protocol, Unauthenticated: g.Unauthenticated, AwaitingApproval: g.AwaitsApproval,
			State: offline, StateSince: now, EnrolledAt: now, AgentVersion: description.Version, ServiceStates: description.Services,
		}
		description.applyTo(e.Agent)
		e.moveAliases(nil)
		e.log(audit.AgentEnrolled, audit.ByAgent(server.ID), map[string]string{"protocol": g.Protocol, "token_id": g.TokenID})
		e.save()
		return nil
	})
}

// Approve trusts an external agent that came without a credential.
func (d *Directory) Approve(ctx context.Context, c Caller, name string) (*apiv1.Agent, error) {
	return d.operate(ctx, c, name, func(e *edit) error {
		a := e.GetAgent()
		if !a.GetAwaitingApproval() || a.GetState() == revoked {
			return remedy.AgentNotPending.Of(fault.New(fault.WrongState, "%q is not waiting for approval", name))
		}
		a.AwaitingApproval = false
		e.log(audit.AgentApproved, c.Actor, map[string]string{"remote_address": a.GetRemoteAddress()})
		return nil
	})
}

// NotifyExternal calls the Notify of an external agent's connection, on whichever gateway
// has it, after tx is committed. It is only a hint.
func NotifyExternal(tx *store.Txn, a *apiv1.Agent) {
	if IsExternal(a) {
		notifyHolder(tx, a)
	}
}

// notifyHolder makes the gateway that has an agent's claim read the agent's record again.
func notifyHolder(tx *store.Txn, a *apiv1.Agent) {
	if a.GetGatewayId() != "" {
		tx.Hint(gatewayTopic(a.GetGatewayId()), []byte(Server{a.GetTenantId(), a.GetServerId()}.String()))
	}
}

// applyTo copies the description into a record, and reports whether that changed it. It leaves
// out the version and the services, which Claim.write stores.
func (d Description) applyTo(r *recordv1.Agent) bool {
	before, a := proto.CloneOf(r), r.GetAgent()
	if a.GetAwaitingApproval() {
		d.Capabilities, d.Commands = nil, nil
	}
	if !r.GetRenamed() {
		a.Name = cmp.Or(d.Name, a.GetAgentId())
	}
	a.InstanceId = d.InstanceID
	a.Facts, a.Capabilities = d.Facts, d.Capabilities
	r.HeartbeatInterval = durationpb.New(d.Interval)
	a.AllowedCommands, r.CustomCommands = nil, nil
	for _, spec := range d.Commands {
		a.AllowedCommands = append(a.AllowedCommands, spec.Type)
		r.CustomCommands = append(r.CustomCommands, spec.Proto())
	}
	return !proto.Equal(before, r)
}

func (d Description) bounded() Description {
	d.Name, d.InstanceID = asName(d.Name), asName(d.InstanceID)
	d.Interval = cmp.Or(d.Interval, DefaultHeartbeat)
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
