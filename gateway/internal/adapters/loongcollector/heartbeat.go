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
	stopWatching := func() {}
	defer func() { stopWatching() }()
	err := s.limited(ctx, req, func() (err error) {
		h := new(wire.Heartbeat)
		if err := decode(req.body, h); err != nil {
			return err
		}
		reply.RequestId = h.GetRequestId()
		var report configReport
		claim, report, err = s.receive(ctx, req, connection, h)
		if err != nil || claim == nil {
			return err
		}
		if req.wait {
			stopWatching = s.config.Rollouts.Watch(claim.Server, connection.Notify)
		}
		updates, err := s.updates(ctx, claim, report)
		if err != nil {
			return err
		}
		if err := claim.Processed(ctx, h.GetSequence()); err != nil {
			return err
		}
		return s.offer(ctx, claim, updates, reply)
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
	for due := time.After(s.config.Interval); req.wait && isEmpty(reply); {
		select {
		case <-changed:
		case <-due:
			return reply, nil
		case <-ctx.Done():
			return reply, nil
		}
		err := s.limited(ctx, req, func() error {
			updates, err := s.updates(ctx, claim, configReport{})
			if err != nil {
				return err
			}
			return s.offer(ctx, claim, updates, reply)
		})
		if err != nil {
			return nil, err
		}
	}
	return reply, nil
}

func isEmpty(reply *wire.HeartbeatReply) bool {
	return len(reply.GetPipelines())+len(reply.GetInstances())+len(reply.GetCommands()) == 0
}

// receive stores what a heartbeat says of the agent and its commands, and returns what it says of configurations.
// It returns no claim if the heartbeat is partial and the gateway lacks the rest.
func (s *Server) receive(
	ctx context.Context, req request, connection fleet.ExternalConnection, h *wire.Heartbeat,
) (*fleet.Claim, configReport, error) {
	instance, err := instanceName(h.GetInstanceId())
	if err != nil {
		return nil, configReport{}, err
	}
	commands, err := s.config.Dialect.readStatuses(h.GetCommands())
	if err != nil {
		return nil, configReport{}, err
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
			return nil, configReport{}, nil
		}
	}
	if err == nil {
		err = s.admit(ctx, req, claim, commands)
	}
	if err != nil || !full && !claim.Follows(h.GetSequence()) {
		return nil, configReport{}, err
	}
	if full {
		if err := claim.Describe(ctx, d); err != nil {
			return nil, configReport{}, err
		}
	}
	return claim, configReport{inventory{h.GetPipelines(), h.GetInstances()}, full}, nil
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

// offer fills a reply with updates, and with the commands that the agent lacks.
func (s *Server) offer(
	ctx context.Context, claim *fleet.Claim, updates [2][]*wire.Update, reply *wire.HeartbeatReply,
) (err error) {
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
