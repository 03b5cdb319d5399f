package loongcollector

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	wire "github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector/loongcollectorv2"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
)

const (
	// flagFullState is a request's, and the others are a reply's.
	flagFullState       = 1
	flagReportFullState = 1
	// flagsFetch is for both kinds at once: some agents read only the first bit.
	flagsFetch = 2 | 4
	// remembersAll is our capabilities: attributes, and the status of pipelines,
	// instance configurations and commands.
	remembersAll = 1 | 2 | 4 | 8
)

// heartbeat answers with what the agent lacks. With wait, an empty answer is held
// back until there is a change, or the next heartbeat is due.
func (s *Server) heartbeat(ctx context.Context, req request, wait bool) (proto.Message, error) {
	changed := notify.New()
	visit := req.visit()
	visit.Notify = changed.Notify
	reply := &wire.HeartbeatReply{Capabilities: remembersAll}
	var claim *fleet.Claim
	var holdings []rollout.ItemStatus
	err := s.work(ctx, func() (err error) {
		h := new(wire.Heartbeat)
		if err := decode(req.body, h); err != nil {
			return err
		}
		reply.RequestId = h.GetRequestId()
		claim, holdings, err = s.hear(ctx, req, visit, h)
		return err
	})
	if err != nil {
		return nil, err
	}
	if claim == nil {
		reply.Flags = flagReportFullState
		return reply, nil
	}
	if wait {
		defer s.config.Rollouts.Watch(claim.Server, visit.Notify)()
	}
	for due := time.After(s.config.Interval); ; {
		if err := s.work(ctx, func() error { return s.offer(ctx, claim, holdings, reply) }); err != nil {
			return nil, err
		}
		if !wait || len(reply.GetPipelines())+len(reply.GetInstances())+len(reply.GetCommands()) > 0 {
			return reply, nil
		}
		select {
		case <-changed:
			holdings = nil // the agent may have reported since
		case <-due:
			return reply, nil
		case <-ctx.Done():
			return reply, nil
		}
	}
}

// hear stores what a heartbeat says. It returns no claim if the agent has left out
// something that is not known.
func (s *Server) hear(ctx context.Context, req request, visit fleet.ExternalConnection, h *wire.Heartbeat) (*fleet.Claim, []rollout.ItemStatus, error) {
	instance, err := instanceName(h.GetInstanceId())
	if err != nil {
		return nil, nil, err
	}
	commands, err := s.config.Dialect.readStatuses(h.GetCommands())
	if err != nil {
		return nil, nil, err
	}
	// Released agents always send everything, and never set the flag.
	full := h.GetFlags()&flagFullState != 0 || h.GetAttributes() != nil
	var claim *fleet.Claim
	if full {
		var d fleet.Description
		visit.Server, d = s.describe(h, req, instance)
		claim, err = s.register(ctx, visit, d)
	} else if claim, err = s.recognise(ctx, visit, instance); fault.Is(err, fault.NotFound) || err == nil && !claim.Follows(h.GetSequence()) {
		return nil, nil, nil
	}
	if err != nil {
		return nil, nil, err
	}
	holdings, err := s.record(ctx, claim.Server, inventory{h.GetPipelines(), h.GetInstances()}, full)
	if err != nil {
		return nil, nil, err
	}
	if err := s.settle(ctx, claim, commands); err != nil {
		return nil, nil, err
	}
	return claim, holdings, claim.Processed(ctx, h.GetSequence())
}

// offer fills a reply with the updates and commands that the agent lacks.
func (s *Server) offer(ctx context.Context, claim *fleet.Claim, holdings []rollout.ItemStatus, reply *wire.HeartbeatReply) error {
	updates, err := s.updates(ctx, claim.Server, holdings)
	if err != nil {
		return err
	}
	reply.Pipelines, reply.Instances = updates[0], updates[1]
	if proto.Size(reply) > LoongInlineBytes {
		reply.Flags = flagsFetch
		for _, u := range append(updates[0], updates[1]...) {
			u.Detail = nil
		}
	}
	reply.Commands, err = s.commands(ctx, claim) // last, as it starts jobs
	return err
}
