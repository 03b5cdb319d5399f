// Package fleet knows which agents exist, and where they are connected. A Directory reads
// and changes the agents' stored records. A Presence tracks this gateway's connections.
//
// An agent's newest connection holds its claim, which has a fencing number. Every
// write on the agent's behalf checks that number, so an old connection, or a
// gateway that was paused, can change nothing. Heartbeats update only memory. The store
// is written when an agent's state changes, and periodically for its load figures.
//
// An agent's record also holds the open problems on its server. Package problem has their rules.
//
// Each agent has a budget of events, which pays for the commits that it causes and no job has
// asked for. Past the budget its newest state is held, and is stored when the budget allows.
package fleet

import (
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// DefaultHeartbeat is the protocol's interval.
const DefaultHeartbeat = 10 * time.Second

const (
	online      = apiv1.AgentState_AGENT_STATE_ONLINE
	offline     = apiv1.AgentState_AGENT_STATE_OFFLINE
	quarantined = apiv1.AgentState_AGENT_STATE_QUARANTINED
	revoked     = apiv1.AgentState_AGENT_STATE_REVOKED
)

// Caller is the part of a principal that the fleet needs.
type Caller struct {
	TenantID, Actor string
	// MaySee, if set, hides the agents whose labels it refuses.
	MaySee func(labels map[string]string) bool
}

func (c Caller) sees(r *recordv1.Agent) bool {
	return !r.GetDecommissioned() && c.reaches(r)
}

// reaches is like sees, but may also be true of a decommissioned agent.
func (c Caller) reaches(r *recordv1.Agent) bool {
	return c.MaySee == nil || c.MaySee(Labels(r.GetAgent()))
}

// NoSuchAgent is the error for an agent that does not exist, or that the caller may not see.
func NoSuchAgent(name string) error {
	return remedy.NoSuchAgent.Of(fault.New(fault.NotFound, "no agent has the name or ID %.300q", name))
}
