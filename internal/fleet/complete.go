package fleet

import (
	"cmp"
	"context"
	"iter"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Complete adds what is stored apart from an agent's record: its inventory and its latest load
// figures. The figures come from memory if the agent is connected to this gateway.
func (d *Directory) Complete(ctx context.Context, r *recordv1.Agent) error {
	server := serverOf(r)
	stored, err := d.store.Get(ctx, server.Partition(), server.statusKey(), server.InventoryKey())
	if err != nil {
		return err
	}
	return d.addStored(r.GetAgent(), r, stored[0], stored[1])
}

// CompletePage returns as many of the agents as fit one page, each with what Complete adds.
// It reads few inventories beyond those.
func (d *Directory) CompletePage(ctx context.Context, records []*recordv1.Agent) (page []*apiv1.Agent, _ error) {
	budget := paging.NewBudget(paging.PageSize)
	for agent, err := range d.completed(ctx, records) {
		if err != nil {
			return nil, err
		}
		if !budget.Take(proto.Size(agent)) {
			break
		}
		page = append(page, agent)
	}
	return page, nil
}

// completed yields a copy of each agent, with what Complete adds. An inventory can be large, so it
// holds only a few at a time. It ends after an error.
func (d *Directory) completed(ctx context.Context, records []*recordv1.Agent) iter.Seq2[*apiv1.Agent, error] {
	var addresses []store.Address
	for _, r := range records {
		server := serverOf(r)
		for _, key := range []string{server.statusKey(), server.InventoryKey()} {
			addresses = append(addresses, store.Address{Partition: server.Partition(), Key: key})
		}
	}
	return func(yield func(*apiv1.Agent, error) bool) {
		rest := records
		var pair []store.Record
		for stored, err := range store.EachAcross(ctx, d.store, addresses) {
			if err != nil {
				yield(nil, err)
				return
			}
			if pair = append(pair, stored); len(pair) < 2 {
				continue
			}
			agent := proto.CloneOf(rest[0].GetAgent())
			if err := d.addStored(agent, rest[0], pair[0], pair[1]); !yield(agent, err) || err != nil {
				return
			}
			rest, pair = rest[1:], pair[:0]
		}
	}
}

// addStored fills in a, which describes the agent of record r.
func (d *Directory) addStored(a *apiv1.Agent, r *recordv1.Agent, storedStatus, storedInventory store.Record) error {
	status, inventory := new(recordv1.Status), new(agentv1.Host)
	if err := store.Decode(storedStatus, status); err != nil {
		return err
	}
	if err := store.Decode(storedInventory, inventory); err != nil {
		return err
	}
	if d.presence != nil {
		status = cmp.Or(d.presence.latestStatus(r), status)
	}
	a.Decommissioned = r.GetDecommissioned()
	a.LastSeen, a.SystemLoad = status.GetLastSeen(), status.GetSystemLoad()
	a.Sites, a.Certificates = inventory.GetSites(), inventory.GetCertificates()
	a.Datastores, a.Scripts = inventory.GetDatastores(), inventory.GetScripts()
	return nil
}
