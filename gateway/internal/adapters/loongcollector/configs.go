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

// deleted is the version that tells an agent to remove a configuration. The agent confirms with the same version.
const deleted = -1

// kinds are the two kinds of configuration, in the order in which every message lists them.
var kinds = [2]rollout.Kind{rollout.Pipeline, rollout.Instance}

// inventory is the configurations that a message names, for each of kinds.
type inventory [2][]*wire.Held

func itemKey(kind rollout.Kind, name string) string { return string(kind) + "/" + name }

// storeStatuses stores the statuses of configurations. Unless the inventory is full, the ones that it leaves out are
// unchanged. It returns all the agent's statuses, so that the caller need not read them again. It returns nil if there
// was nothing to store.
func (s *Server) storeStatuses(
	ctx context.Context, claim *fleet.Claim, reported inventory, full bool,
) ([]rollout.ItemStatus, error) {
	var earlier []rollout.ItemStatus
	if !full {
		if len(reported[0])+len(reported[1]) == 0 {
			return nil, nil
		}
		var err error
		earlier, err = s.config.Rollouts.ItemStatuses(ctx, claim.Server)
		if err != nil {
			return nil, err
		}
	}
	report := rollout.Report{Kinds: kinds[:], Claim: claim}
	named := map[string]bool{}
	for i, kind := range kinds {
		for _, held := range reported[i] {
			h := rollout.ItemStatus{
				Kind: kind, Name: text(held.GetName()), Tag: rollout.Tag(held.GetVersion()),
				Status: rollout.Applying, Message: text(held.GetMessage()),
			}
			switch held.GetStatus() {
			case wire.Status_STATUS_APPLIED:
				h.Status = rollout.Applied
			case wire.Status_STATUS_FAILED:
				h.Status = rollout.Failed
			}
			key := itemKey(kind, h.Name)
			if !named[key] && h.Tag != deleted {
				report.Statuses = append(report.Statuses, h)
			}
			named[key] = true
		}
	}
	for _, h := range earlier {
		if !named[itemKey(h.Kind, h.Name)] {
			report.Statuses = append(report.Statuses, h)
		}
	}
	return s.config.Rollouts.ReportAndRead(ctx, claim.Server, report)
}

// updates returns, for each of kinds, the changes that would give the agent its desired configurations. A version that
// the agent has tried is not offered again, even if it failed. A configuration that did not come from the gateway is
// left alone. If statuses is nil, updates reads them from the store.
func (s *Server) updates(
	ctx context.Context, claim *fleet.Claim, statuses []rollout.ItemStatus,
) (updates [2][]*wire.Update, err error) {
	desired, err := s.config.Rollouts.Desired(ctx, claim.Server)
	if err != nil {
		return updates, err
	}
	if statuses == nil {
		statuses, err = s.config.Rollouts.ItemStatuses(ctx, claim.Server)
		if err != nil {
			return updates, err
		}
	}
	err = updateLedger(ctx, claim, func(ledger *recordv1.LoongCollectorLedger) {
		wasGiven := ledger.GetGiven()
		ledger.Given = nil
		for i, kind := range kinds {
			held := map[string]rollout.Tag{}
			for _, h := range statuses {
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
		if err := req.checkRate(claim); err != nil {
			return err
		}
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

// details returns the updates that were asked for. It includes deletions, because an agent that fetches applies only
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
	return s.onInventory(ctx, req, func(claim *fleet.Claim, reported *wire.Inventory, _ *wire.InventoryReply) error {
		commands, err := s.config.Dialect.readStatuses(reported.GetCommands())
		if err != nil {
			return err
		}
		if err := s.admit(ctx, req, claim, commands); err != nil {
			return err
		}
		_, err = s.storeStatuses(ctx, claim, inventory{reported.GetPipelines(), reported.GetInstances()}, false)
		return err
	})
}

func (s *Server) onInventory(ctx context.Context, req request, fn func(*fleet.Claim, *wire.Inventory, *wire.InventoryReply) error) (proto.Message, error) {
	reply := new(wire.InventoryReply)
	return reply, s.limited(ctx, req, func() error {
		m := new(wire.Inventory)
		if err := decode(req.body, m); err != nil {
			return err
		}
		instance, err := instanceName(m.GetInstanceId())
		if err != nil {
			return err
		}
		claim, err := s.connectKnown(ctx, req.connection(), instance)
		if err != nil {
			return err
		}
		reply.RequestId = m.GetRequestId()
		return fn(claim, m, reply)
	})
}
