package fleet

import (
	"context"
	"maps"
	"slices"
	"sync"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// statusBacklog is how many heartbeats wait for a watcher before it misses some.
const statusBacklog = 4096

func statusTopic(tenantID string) (store.Partition, string) {
	return store.PartitionOf(tenantID), "status/" + tenantID
}

// statusFeed carries heartbeats to their watchers on any gateway. Each gateway advertises
// the tenants that it watches, so heartbeats that nobody watches are not published.
type statusFeed struct {
	store   store.Store
	cluster *cluster.Cluster

	mu       sync.Mutex
	watchers map[string]int // by tenant
}

func newStatusFeed(s store.Store, c *cluster.Cluster) *statusFeed {
	f := &statusFeed{store: s, cluster: c, watchers: map[string]int{}}
	c.Advertise(func(g *recordv1.Gateway) {
		f.mu.Lock()
		defer f.mu.Unlock()
		g.WatchedTenants = slices.Collect(maps.Keys(f.watchers))
	})
	return f
}

func (f *statusFeed) countWatcher(tenantID string, n int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.watchers[tenantID] += n
	if f.watchers[tenantID] == 0 {
		delete(f.watchers, tenantID)
	}
}

func (f *statusFeed) watched(tenantID string) bool {
	f.mu.Lock()
	here := f.watchers[tenantID] > 0
	f.mu.Unlock()
	return here || f.cluster.AnyPeer(func(g *recordv1.Gateway) bool { return slices.Contains(g.GetWatchedTenants(), tenantID) })
}

func (f *statusFeed) publish(c *Claim, name string, h *agentv1.AgentHeartbeat) {
	if !f.watched(c.Server.TenantID) {
		return
	}
	payload, err := proto.Marshal(&apiv1.AgentStatus{
		ServerId: c.Server.ID, AgentId: c.AgentID, Name: name, Time: timestamppb.Now(),
		AgentVersion: h.GetAgentVersion(), CapabilityHash: h.GetCapabilityHash(),
		SystemLoad: h.GetSystemLoad(), ServiceStates: h.GetServiceStates(),
	})
	if err == nil {
		p, topic := statusTopic(c.Server.TenantID)
		f.store.Publish(p, store.Hint{Topic: topic, Payload: payload})
	}
}

// WatchStatus passes on the heartbeats of the caller's agents, or of one, from
// whichever gateway has them, until ctx ends or send fails. The Directory needs a Presence.
func (d *Directory) WatchStatus(ctx context.Context, c Caller, name string, send func(*apiv1.AgentStatus) error) error {
	only := ""
	if name != "" {
		r, err := d.Resolve(ctx, c, name)
		if err != nil {
			return err
		}
		only = r.GetAgent().GetServerId()
	}
	payloads := make(chan []byte, statusBacklog)
	p, topic := statusTopic(c.TenantID)
	defer d.store.Subscribe(p, topic, func(w store.Wake) {
		select {
		case payloads <- w.Payload:
		default:
		}
	})()
	d.presence.feed.countWatcher(c.TenantID, 1)
	defer d.presence.feed.countWatcher(c.TenantID, -1)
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
			if r, err := d.Record(ctx, c.TenantID, status.GetServerId()); err != nil || !c.sees(r) {
				continue
			}
		}
		if err := send(status); err != nil {
			return err
		}
	}
}
