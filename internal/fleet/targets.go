package fleet

import (
	"context"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// ChangesTopic is the hint that goes with every event about an agent. It is sent in the server's
// partition, and its payload is the server.
const ChangesTopic = "agents"

// PresenceOf is whether a change that goes out in waves can reach an agent.
func PresenceOf(a *apiv1.Agent) waves.Presence {
	switch state := a.GetState(); {
	case state == online && a.GetConnected():
		return waves.Connected
	case state == online, state == apiv1.AgentState_AGENT_STATE_DEGRADED:
		return waves.Reconnecting
	}
	return waves.Offline
}

// EachMatch calls fn with the agents that match a selector and are not revoked, as
// far as the caller sees them.
func (d *Directory) EachMatch(ctx context.Context, c Caller, matching string, fn func(*apiv1.Agent) error) error {
	for agent, err := range paging.All(func(token string) ([]*apiv1.Agent, string, error) {
		page, err := d.List(ctx, c, &apiv1.ListAgentsRequest{Selector: matching, PageSize: paging.PageSize, PageToken: token})
		return page.GetAgents(), page.GetNextPageToken(), err
	}) {
		if err == nil && agent.GetState() != revoked {
			err = fn(agent)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Records reads many agents, by server ID. It leaves out those that do not exist.
func (d *Directory) Records(ctx context.Context, tenantID string, serverIDs []string) (map[string]*recordv1.Agent, error) {
	records, err := GetEach(ctx, d.store, tenantID, serverIDs, Server.Key)
	if err != nil {
		return nil, err
	}
	agents := make(map[string]*recordv1.Agent, len(records))
	for id, r := range records {
		agents[id] = new(recordv1.Agent)
		if err := store.Decode(r, agents[id]); err != nil {
			return nil, err
		}
	}
	return agents, nil
}

// GetEach reads one record for each of many servers, in one round trip. It
// returns the records that exist, by server ID.
func GetEach(ctx context.Context, s store.Store, tenantID string, serverIDs []string, key func(Server) string) (map[string]store.Record, error) {
	addresses := make([]store.Address, len(serverIDs))
	for i, id := range serverIDs {
		server := Server{tenantID, id}
		addresses[i] = store.Address{Partition: server.Partition(), Key: key(server)}
	}
	records, err := store.GetAcross(ctx, s, addresses)
	if err != nil {
		return nil, err
	}
	found := make(map[string]store.Record, len(serverIDs))
	for i, r := range records {
		if r.Version != 0 {
			found[serverIDs[i]] = r
		}
	}
	return found, nil
}
