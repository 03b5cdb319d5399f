package fleet

import (
	"context"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// statusBacklog is how many heartbeats wait for a watcher before it misses some.
const statusBacklog = 4096

func statusTopic(tenantID string) (store.Partition, string) {
	return store.PartitionOf(tenantID), "status/" + tenantID
}

func (f *Fleet) publishStatus(c *Claim, h *agentv1.AgentHeartbeat) {
	payload, err := proto.Marshal(&apiv1.AgentStatus{
		ServerId: c.Server.ID, AgentId: c.AgentID, Name: c.Name, Time: timestamppb.Now(),
		AgentVersion: h.GetAgentVersion(), CapabilityHash: h.GetCapabilityHash(),
		SystemLoad: h.GetSystemLoad(), ServiceStates: h.GetServiceStates(),
	})
	if err == nil {
		p, topic := statusTopic(c.Server.TenantID)
		f.Store.Publish(p, store.Hint{Topic: topic, Payload: payload})
	}
}

// WatchStatus passes on the heartbeats of the caller's agents, or of one, from
// whichever gateway has them, until ctx ends or send fails.
func (f *Fleet) WatchStatus(ctx context.Context, c Caller, name string, send func(*apiv1.AgentStatus) error) error {
	only := ""
	if name != "" {
		r, err := f.Resolve(ctx, c, name)
		if err != nil {
			return err
		}
		only = r.GetAgent().GetServerId()
	}
	payloads := make(chan []byte, statusBacklog)
	p, topic := statusTopic(c.TenantID)
	defer f.Store.Subscribe(p, topic, func(w store.Wake) {
		select {
		case payloads <- w.Payload:
		default:
		}
	})()
	f.countWatcher(c.TenantID, 1)
	defer f.countWatcher(c.TenantID, -1)
	for {
		var payload []byte
		select {
		case <-ctx.Done():
			return ctx.Err()
		case payload = <-payloads:
		}
		status := new(apiv1.AgentStatus)
		if len(payload) == 0 || proto.Unmarshal(payload, status) != nil || only != "" && status.GetServerId() != only {
			continue
		}
		if c.MaySee != nil {
			if r, err := f.Record(ctx, c.TenantID, status.GetServerId()); err != nil || !c.sees(r) {
				continue
			}
		}
		if err := send(status); err != nil {
			return err
		}
	}
}

func (f *Fleet) countWatcher(tenantID string, n int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.watchers[tenantID] += n; f.watchers[tenantID] == 0 {
		delete(f.watchers, tenantID)
	}
}
