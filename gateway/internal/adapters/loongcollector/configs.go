package loongcollector

import (
	"context"
	"slices"

	"google.golang.org/protobuf/proto"

	wire "github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector/loongcollectorv2"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// deleted is the version that removes a configuration, and that says it is gone.
const deleted = -1

// kinds is in the order of every message's two lists.
var kinds = [2]rollout.Kind{rollout.Pipeline, rollout.Instance}

// inventory is the configurations that a message names, for each of kinds.
type inventory [2][]*wire.Held

func itemKey(kind rollout.Kind, name string) string { return string(kind) + "/" + name }

// record stores the status of configurations. Unless the inventory is full, those
// that it leaves out are unchanged. It returns all that the agent now holds, or nil
// if there was nothing to store.
func (s *Server) record(ctx context.Context, server fleet.Server, said inventory, full bool) ([]rollout.ItemStatus, error) {
	var earlier []rollout.ItemStatus
	if !full {
		if len(said[0])+len(said[1]) == 0 {
			return nil, nil
		}
		var err error
		if earlier, err = s.config.Rollouts.ItemStatuses(ctx, server); err != nil {
			return nil, err
		}
	}
	report, named := rollout.Report{Kinds: kinds[:]}, map[string]bool{}
	for i, kind := range kinds {
		for _, held := range said[i] {
			h := rollout.ItemStatus{Kind: kind, Name: text(held.GetName()), Tag: rollout.Tag(held.GetVersion()), Status: rollout.Applying, Message: text(held.GetMessage())}
			switch held.GetStatus() {
			case wire.Status_STATUS_APPLIED:
				h.Status = rollout.Applied
			case wire.Status_STATUS_FAILED:
				h.Status = rollout.Failed
			}
			if key := itemKey(kind, h.Name); !named[key] {
				if named[key] = true; h.Tag != deleted {
					report.Holdings = append(report.Holdings, h)
				}
			}
		}
	}
	for _, h := range earlier {
		if !named[itemKey(h.Kind, h.Name)] {
			report.Holdings = append(report.Holdings, h)
		}
	}
	return s.config.Rollouts.ReportAndRead(ctx, server, report)
}

// updates is what would give the agent the desired configurations, for each of
// kinds. One that it has tried is not offered again, whatever came of it. One that
// came from elsewhere is left alone. It reads the holdings if they are nil.
func (s *Server) updates(ctx context.Context, server fleet.Server, holdings []rollout.ItemStatus) (updates [2][]*wire.Update, err error) {
	desired, err := s.config.Rollouts.Desired(ctx, server)
	if err != nil {
		return updates, err
	}
	if holdings == nil {
		if holdings, err = s.config.Rollouts.ItemStatuses(ctx, server); err != nil {
			return updates, err
		}
	}
	err = s.inLedger(ctx, server, func(ledger *recordv1.LoongCollectorLedger) {
		wasGiven := ledger.GetGiven()
		ledger.Given = nil
		for i, kind := range kinds {
			held := map[string]rollout.Tag{}
			for _, h := range holdings {
				if h.Kind == kind {
					held[h.Name] = h.Tag
				}
			}
			updates[i] = nil
			for _, item := range desired.Of(kind) {
				if held[item.Name] != item.Tag() {
					updates[i] = append(updates[i], &wire.Update{Name: item.Name, Version: int64(item.Tag()), Detail: item.Body})
				}
				ledger.Given = append(ledger.Given, itemKey(kind, item.Name))
				delete(held, item.Name)
			}
			for name := range held {
				if slices.Contains(wasGiven, itemKey(kind, name)) {
					updates[i] = append(updates[i], &wire.Update{Name: name, Version: deleted})
					ledger.Given = append(ledger.Given, itemKey(kind, name))
				}
			}
		}
		slices.Sort(ledger.Given)
	})
	return updates, err
}

// fetch gives the details of the updates that the agent names, as they are now.
func (s *Server) fetch(ctx context.Context, req request) (proto.Message, error) {
	return s.onInventory(ctx, req, func(claim *fleet.Claim, asked *wire.Inventory, reply *wire.InventoryReply) error {
		desired, err := s.config.Rollouts.Desired(ctx, claim.Server)
		if err != nil {
			return err
		}
		reply.Pipelines = details(asked.GetPipelines(), desired.Of(rollout.Pipeline))
		reply.Instances = details(asked.GetInstances(), desired.Of(rollout.Instance))
		if len(asked.GetCommands()) > 0 {
			reply.Commands, err = s.commands(ctx, claim)
		}
		return err
	})
}

// details confirms the deletions too, since an agent that fetches applies only
// what it has fetched.
func details(asked []*wire.Held, desired rollout.Items) (updates []*wire.Update) {
	versions := map[string]int64{}
	for _, held := range asked {
		versions[text(held.GetName())] = held.GetVersion()
	}
	for _, item := range desired {
		if _, wanted := versions[item.Name]; wanted {
			updates = append(updates, &wire.Update{Name: item.Name, Version: int64(item.Tag()), Detail: item.Body})
			delete(versions, item.Name)
		}
	}
	for name, version := range versions {
		if version == deleted {
			updates = append(updates, &wire.Update{Name: name, Version: deleted})
		}
	}
	return updates
}

func (s *Server) reportStatus(ctx context.Context, req request) (proto.Message, error) {
	return s.onInventory(ctx, req, func(claim *fleet.Claim, said *wire.Inventory, _ *wire.InventoryReply) error {
		commands, err := s.config.Dialect.readStatuses(said.GetCommands())
		if err != nil {
			return err
		}
		if _, err := s.record(ctx, claim.Server, inventory{said.GetPipelines(), said.GetInstances()}, false); err != nil {
			return err
		}
		return s.settle(ctx, claim, commands)
	})
}

func (s *Server) onInventory(ctx context.Context, req request, fn func(*fleet.Claim, *wire.Inventory, *wire.InventoryReply) error) (proto.Message, error) {
	reply := new(wire.InventoryReply)
	return reply, s.work(ctx, func() error {
		m := new(wire.Inventory)
		if err := decode(req.body, m); err != nil {
			return err
		}
		instance, err := instanceName(m.GetInstanceId())
		if err != nil {
			return err
		}
		claim, err := s.recognise(ctx, req.visit(), instance)
		if err != nil {
			return err
		}
		reply.RequestId = m.GetRequestId()
		return fn(claim, m, reply)
	})
}
