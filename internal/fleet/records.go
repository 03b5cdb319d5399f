package fleet

import (
	"cmp"
	"context"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/fleet/change"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The fleet's keys. All are in the server's partition.
//
//	agent/TENANT/SERVER           recordv1.Agent
//	expected/TENANT/SERVER        recordv1.Agent, for a server that has jobs and has not enrolled
//	status/TENANT/SERVER          recordv1.Status
//	inventory/TENANT/SERVER       agentv1.Host, with sites and certificates only
//	alias/TENANT/NAME/SERVER      for each name, agent ID and instance ID
//	held/GATEWAY/TENANT/SERVER    which gateway measures the agent's silence
//	problem/TENANT/SERVER/KIND/SUBJECT for each open problem
//	review/TENANT/SERVER          the agent was revoked or replaced, and its jobs are not yet reconciled
const (
	// AgentPrefix begins the keys of all tenants' agents.
	AgentPrefix   = "agent/"
	heldPrefix    = "held/"
	problemPrefix = "problem/"
	// ReconcilePrefix begins the keys that ask the job engine to reconcile a server's
	// open jobs. The engine deletes the key when it is done.
	ReconcilePrefix = "review/"
)

// Server names a managed machine.
type Server struct{ TenantID, ID string }

// ServerOfKey reads the server from a key that ends in one.
func ServerOfKey(key string) Server {
	rest, id := cutLast(key)
	_, tenant := cutLast(rest)
	return Server{tenant, id}
}

func cutLast(key string) (rest, last string) {
	i := strings.LastIndexByte(key, '/')
	return key[:max(i, 0)], key[i+1:]
}

func (s Server) String() string { return s.TenantID + "/" + s.ID }

// Partition holds all of the server's records.
func (s Server) Partition() store.Partition { return store.PartitionOf(s.TenantID, s.ID) }

// Key returns the key of the server's recordv1.Agent.
func (s Server) Key() string { return AgentPrefix + s.TenantID + "/" + s.ID }

// InventoryKey returns the key of the server's sites and certificates. A commit that changes that
// record also writes the agent's record.
func (s Server) InventoryKey() string { return "inventory/" + s.String() }

func (s Server) statusKey() string { return "status/" + s.String() }

func (s Server) heldKey(gatewayID string) string { return heldPrefix + gatewayID + "/" + s.String() }

func aliasesOf(tenantID string) string { return "alias/" + tenantID + "/" }

func aliasPrefix(tenantID, name string) string {
	return aliasesOf(tenantID) + strings.ToLower(name) + "/"
}

func (s Server) aliasKeys(a *apiv1.Agent) []string {
	keys := []string{aliasPrefix(s.TenantID, a.GetName()) + s.ID, s.idAliasKey(a)}
	if a.GetInstanceId() != "" {
		keys = append(keys, aliasPrefix(s.TenantID, a.GetInstanceId())+s.ID)
	}
	return keys
}

// idAliasKey is the only alias that a decommissioned agent keeps.
func (s Server) idAliasKey(a *apiv1.Agent) string {
	return aliasPrefix(s.TenantID, a.GetAgentId()) + s.ID
}

func gatewayTopic(id string) string { return "gateway/" + id }

// ProtocolLabel is the fact that names the protocol of an agent.
const ProtocolLabel = selector.FactPrefix + "protocol"

// Labels is what selectors see of an agent: its labels, its facts and its protocol.
func Labels(a *apiv1.Agent) map[string]string {
	labels := selector.Labels(a.GetLabels(), a.GetFacts())
	labels[ProtocolLabel] = cmp.Or(a.GetProtocol(), Native)
	return labels
}

// edit is one agent's record inside a commit.
type edit struct {
	*recordv1.Agent
	tx     *store.Txn
	server Server
	found  bool
	status *recordv1.Status // as it is stored, once loadStatus has read it
}

func loadEdit(ctx context.Context, tx *store.Txn, server Server) (*edit, error) {
	e := &edit{Agent: new(recordv1.Agent), tx: tx, server: server}
	var err error
	e.found, err = tx.Load(ctx, server.Key(), e.Agent)
	return e, err
}

// update runs fn on a server's record, which may not exist.
func update(ctx context.Context, s store.Store, server Server, fn func(*edit) error) error {
	return store.Update(ctx, s, server.Partition(), func(tx *store.Txn) error {
		e, err := loadEdit(ctx, tx, server)
		if err != nil {
			return err
		}
		return fn(e)
	})
}

func (e *edit) save() { e.tx.Save(e.server.Key(), e.Agent) }

// moveAliases replaces the aliases that the agent had before it was changed with its present ones.
func (e *edit) moveAliases(before []string) {
	for _, key := range before {
		e.tx.Delete(key)
	}
	for _, key := range e.server.aliasKeys(e.GetAgent()) {
		e.tx.Put(key, nil)
	}
}

func (e *edit) log(eventType, actor string, details map[string]string) {
	if details == nil {
		details = map[string]string{}
	}
	details["name"], details["agent_id"] = e.GetAgent().GetName(), e.GetAgent().GetAgentId()
	details["server_name"] = details["name"] // This key is the same in every event about a server.
	audit.Append(e.tx, &apiv1.Event{
		Type: eventType, TenantId: e.server.TenantID, ServerId: e.server.ID,
		Actor: actor, AgentState: e.GetAgent().GetState(), Details: details,
	})
	e.tx.Hint(ChangesTopic, []byte(e.server.String()))
}

// setState records a change of state, if it is one.
func (e *edit) setState(state apiv1.AgentState, actor, reason string) {
	a := e.GetAgent()
	if a.GetState() == state {
		return
	}
	details := change.OfState(a.GetState(), state, reason).Details()
	a.State, a.StateReason = state, reason
	a.StateSince = timestamppb.Now()
	e.log(audit.AgentStateChanged, actor, details)
}

// fence voids the current claim, and notifies the gateway that holds it. It gives the next claim
// to gatewayID, which may be empty. The new fencing number is at least the time in nanoseconds, so
// no number is used twice even if the store loses writes.
func (e *edit) fence(gatewayID string) {
	a := e.GetAgent()
	if a.GetGatewayId() != "" {
		e.tx.Hint(gatewayTopic(a.GetGatewayId()), []byte(e.server.String()))
	}
	e.setHolder(gatewayID)
	e.Fence = max(e.GetFence()+1, uint64(time.Now().UnixNano()))
	a.Connected = false
}

func (e *edit) setHolder(gatewayID string) {
	a := e.GetAgent()
	if a.GetGatewayId() != "" {
		e.tx.Delete(e.server.heldKey(a.GetGatewayId()))
	}
	a.GatewayId = gatewayID
	if gatewayID != "" {
		e.tx.Put(e.server.heldKey(gatewayID), nil)
	}
}

func readAgent(ctx context.Context, s store.Store, server Server) (*recordv1.Agent, error) {
	r := new(recordv1.Agent)
	found, err := store.Load(ctx, s, server.Partition(), server.Key(), r)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, NoSuchAgent(server.ID)
	}
	return r, nil
}

// AgentsOf is the prefix of the keys of a tenant's agents, in every partition.
func AgentsOf(tenantID string) string { return AgentPrefix + tenantID + "/" }
