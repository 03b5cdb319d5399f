package loongcollector

import (
	"context"

	"google.golang.org/protobuf/proto"

	wire "github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector/loongcollectorv2"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// kinds are the two kinds of configuration, in the order in which every message lists them.
var kinds = [2]rollout.Kind{rollout.Pipeline, rollout.Instance}

// inventory is the configurations that a message names, for each of kinds.
type inventory [2][]*wire.Held

// configReport is what one request says of an agent's configurations. Unless it is full, those that it leaves out are
// unchanged.
type configReport struct {
	inventory inventory
	full      bool
}

// record stores a report in the ledger, and calls change in the same commit. Then it tells the roll-outs what the
// agent has, and whether an offer is unanswered.
func (s *Server) record(ctx context.Context, claim *fleet.Claim, r configReport, change func(configLedger)) (err error) {
	var known []rollout.ItemStatus
	if !r.full {
		known, err = s.config.Rollouts.ItemStatuses(ctx, claim.Server)
		if err != nil {
			return err
		}
	}
	report := rollout.Report{Claim: claim}
	if r.full || len(r.inventory[0])+len(r.inventory[1]) > 0 {
		report.Kinds = kinds[:]
	}
	err = updateLedger(ctx, claim, func(ledger *recordv1.LoongCollectorLedger) {
		configs := configsOf(ledger, known)
		report.Statuses = configs.observe(r.inventory, r.full, known)
		change(configs)
		report.Uncertain = configs.unanswered()
	})
	if err != nil {
		return err
	}
	return s.config.Rollouts.Report(ctx, claim.Server, report)
}

// updates stores a report. It returns, for each of kinds, the changes that would give the agent its desired
// configurations. A configuration that did not come from a gateway is left alone.
func (s *Server) updates(ctx context.Context, claim *fleet.Claim, r configReport) (updates [2][]*wire.Update, err error) {
	desired, err := s.config.Rollouts.Desired(ctx, claim.Server)
	if err != nil {
		return updates, err
	}
	err = s.record(ctx, claim, r, func(configs configLedger) { updates = configs.plan(desired) })
	return updates, err
}

// fetch gives the details of the updates that the agent names.
func (s *Server) fetch(ctx context.Context, req request) (proto.Message, error) {
	return s.onInventory(ctx, req, func(claim *fleet.Claim, asked *wire.Inventory, reply *wire.InventoryReply) error {
		if err := req.checkRate(claim); err != nil {
			return err
		}
		desired, err := s.config.Rollouts.Desired(ctx, claim.Server)
		if err != nil {
			return err
		}
		err = updateLedger(ctx, claim, func(ledger *recordv1.LoongCollectorLedger) {
			configs := configLedger(ledger.GetConfigs())
			reply.Pipelines = configs.details(asked.GetPipelines(), desired.Of(rollout.Pipeline))
			reply.Instances = configs.details(asked.GetInstances(), desired.Of(rollout.Instance))
		})
		if err == nil && len(asked.GetCommands()) > 0 {
			reply.Commands, err = s.commands(ctx, claim)
		}
		return err
	})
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
		report := configReport{inventory: inventory{reported.GetPipelines(), reported.GetInstances()}}
		return s.record(ctx, claim, report, func(configLedger) {})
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
