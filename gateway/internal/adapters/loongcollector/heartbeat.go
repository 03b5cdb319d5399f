package loongcollector

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	wire "github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector/loongcollectorv2"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
)

const (
	// flagFullState is a flag of a request. The other two are flags of a reply.
	flagFullState       = 1
	flagReportFullState = 1
	// flagsFetch is for both kinds at once: some agents read only the first bit.
	flagsFetch = 2 | 4
	// serverCapabilities says that the gateway remembers an agent's attributes, and the statuses of its pipelines,
	// instance configurations and commands.
	serverCapabilities = 1 | 2 | 4 | 8
)

// heartbeat answers with what the agent lacks. With req.wait, an empty answer is held
// back until there is a change, or the next heartbeat is due.
func (s *Server) heartbeat(ctx context.Context, req request) (proto.Message, error) {
	changed := notify.New()
	connection := req.connection()
	connection.Notify = changed.Notify
	reply := &wire.HeartbeatReply{Capabilities: serverCapabilities}
	var claim *fleet.Claim
	var statuses []rollout.ItemStatus
	err := s.limited(ctx, req, func() (err error) {
		h := new(wire.Heartbeat)
		if err := decode(req.body, h); err != nil {
			return err
		}
		reply.RequestId = h.GetRequestId()
		claim, statuses, err = s.receive(ctx, req, connection, h)
		return err
	})
	if err != nil {
		return nil, err
	}
	if claim == nil {
		reply.Flags = flagReportFullState
		return reply, nil
	}
	// The body is not kept while the heartbeat waits for a change.
	req.body = nil
	listen.FromContext(ctx).Hold(0)
	if req.wait {
		defer s.config.Rollouts.Watch(claim.Server, connection.Notify)()
	}
	for due := time.After(s.config.Interval); ; {
		if err := s.limited(ctx, req, func() error { return s.offer(ctx, claim, statuses, reply) }); err != nil {
			return nil, err
		}
		if !req.wait || len(reply.GetPipelines())+len(reply.GetInstances())+len(reply.GetCommands()) > 0 {
			return reply, nil
		}
		select {
		case <-changed:
			statuses = nil // the agent may have reported since
		case <-due:
			return reply, nil
		case <-ctx.Done():
			return reply, nil
		}
	}
}

// receive stores what a heartbeat says. It returns no claim if the heartbeat is partial and the gateway lacks the rest.
func (s *Server) receive(ctx context.Context, req request, connection fleet.ExternalConnection, h *wire.Heartbeat) (*fleet.Claim, []rollout.ItemStatus, error) {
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
	var d fleet.Description
	if full {
		connection.Server, d = s.describe(h, req, instance)
		claim, err = s.connectDescribed(ctx, connection, d)
	} else {
		claim, err = s.connectKnown(ctx, connection, instance)
		if fault.Is(err, fault.NotFound) {
			return nil, nil, nil
		}
	}
	if err == nil {
		err = s.admit(ctx, req, claim, commands)
	}
	if err != nil || !full && !claim.Follows(h.GetSequence()) {
		return nil, nil, err
	}
	if full {
		if err := claim.Describe(ctx, d); err != nil {
			return nil, nil, err
		}
	}
	statuses, err := s.storeStatuses(ctx, claim, inventory{h.GetPipelines(), h.GetInstances()}, full)
	if err != nil {
		return nil, nil, err
	}
	return claim, statuses, claim.Processed(ctx, h.GetSequence())
}

// admit stores the results of commands in a request, and then refuses the rest of the request if the agent is past
// its rate or its budget. The results come first, because an agent may report each only once.
func (s *Server) admit(ctx context.Context, req request, claim *fleet.Claim, commands []*wire.Held) error {
	if err := s.confirmCommands(ctx, claim, commands); err != nil {
		return err
	}
	if err := req.checkRate(claim); err != nil {
		return err
	}
	return claim.AdmitMessage()
}

// offer fills a reply with the updates and commands that the agent lacks.
func (s *Server) offer(ctx context.Context, claim *fleet.Claim, statuses []rollout.ItemStatus, reply *wire.HeartbeatReply) error {
	updates, err := s.updates(ctx, claim, statuses)
	if err != nil {
		return err
	}
	reply.Pipelines = updates[0]
	reply.Instances = updates[1]
	if proto.Size(reply) > LoongInlineBytes {
		reply.Flags = flagsFetch
		for _, u := range append(updates[0], updates[1]...) {
			u.Detail = nil
		}
	}
	reply.Commands, err = s.commands(ctx, claim) // last, as it starts jobs
	return err
}
