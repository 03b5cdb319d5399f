package reference

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"strconv"
	"sync"

	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/bench/internal/loadgen"
	"github.com/yakgate/yakgate/bench/internal/product"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/signing/keyring"
)

// RelayRole is the value of env.RoleVariable that makes this program a relay.
const RelayRole = "relay"

// frameStream is an agent's stream, over gRPC or plain TLS.
type frameStream interface {
	Send(*agentv1.Frame) error
	Recv() (*agentv1.Frame, error)
}

// link is one end of a stream.
type link struct {
	*endpoint
	stream frameStream
	mu     sync.Mutex // one sender at a time
}

func (l *link) send(kind agentv1.EventType, m frames.Message) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	frame, err := l.sign(kind, m)
	if err != nil {
		return err
	}
	return l.stream.Send(frame)
}

// relay exchanges the five messages of a changing job with an agent: request,
// acceptance, grant, result and acknowledgement. It stores and decides nothing.
type relay struct {
	apiv1.UnimplementedJobServiceServer
	agentv1.UnimplementedAgentServiceServer
	keys    *keyring.Keyring
	signed  bool
	results waiters[*agentv1.CommandResult]

	mu    sync.RWMutex // guards links
	links map[string]*link
}

func (s *System) startRelay(ctx context.Context) error {
	apiAddr, err := s.Env.Addr(ctx)
	if err != nil {
		return err
	}
	cmd, err := env.Self(ctx, RelayRole, s.Kind, strconv.FormatBool(s.Signed), s.dir, s.addr, apiAddr)
	if err != nil {
		return err
	}
	s.Process, err = s.Env.Start("the relay", cmd)
	if err != nil {
		return err
	}
	id, _ := identity(0)
	config, err := clientTLS(s.keys, id)
	if err != nil {
		return err
	}
	dial := s.callOverGRPC
	if s.Kind == TLS {
		dial = s.callOverTLS
	}
	return errors.Join(s.AwaitPort(ctx, apiAddr), dial(apiAddr, config))
}

// ServeRelay is the main function of the relay's process.
func ServeRelay(ctx context.Context, args []string) error {
	kind, signed, dir, addrs := args[0], args[1] == "true", args[2], args[3:]
	keys, err := keyring.Open(dir, nil)
	if err != nil {
		return err
	}
	certificate, err := keys.ServerCertificate()
	if err != nil {
		return err
	}
	config := &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{*certificate},
		ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: keys.ClientCAs(), SessionTicketsDisabled: true,
	}
	var listeners [2]net.Listener
	for i := range listeners {
		listeners[i], err = new(net.ListenConfig).Listen(ctx, "tcp", addrs[i])
		if err != nil {
			return err
		}
	}
	r := &relay{keys: keys, signed: signed, links: map[string]*link{}}
	if kind == TLS {
		return r.serveTLS(ctx, listeners[0], listeners[1], config)
	}
	return r.serveGRPC(listeners[0], listeners[1], config)
}

// EnqueueJob answers with the job's result.
func (r *relay) EnqueueJob(ctx context.Context, req *apiv1.EnqueueJobRequest) (*apiv1.Job, error) {
	r.mu.RLock()
	l := r.links[req.GetServerId()]
	r.mu.RUnlock()
	if l == nil {
		return nil, errors.New("the agent is not connected")
	}
	request, err := l.order(req.GetType(), req.GetIdempotencyKey())
	if err != nil {
		return nil, err
	}
	done := r.results.expect(request.GetJobId())
	if err := l.send(agentv1.EventType_COMMAND_REQUEST, request); err != nil {
		return nil, err
	}
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case result := <-done:
		return &apiv1.Job{
			Id: result.GetJobId(), Type: req.GetType(), State: apiv1.JobState_JOB_STATE_SUCCEEDED, ServerId: req.GetServerId(),
			IdempotencyKey: req.GetIdempotencyKey(), Result: &apiv1.JobResult{ExitCode: result.GetOutcome().GetExitCode()},
		}, nil
	}
}

// serve answers the frames of one agent until its stream fails.
func (r *relay) serve(w frameStream, state tls.ConnectionState) error {
	id, err := signing.IdentityOf(state.PeerCertificates[0])
	if err != nil {
		return err
	}
	l := &link{endpoint: newEndpoint(r.signed, id, r.keys.CommandKey(), id.Key), stream: w}
	for {
		frame, err := w.Recv()
		if err == nil {
			err = r.answerAgent(l, frame)
		}
		if err != nil {
			return err
		}
	}
}

func (r *relay) answerAgent(l *link, frame *agentv1.Frame) error {
	switch frame.GetType() {
	case agentv1.EventType_AGENT_HELLO:
		r.mu.Lock()
		r.links[l.session.Agent.ServerID] = l
		r.mu.Unlock()
		return errors.Join(l.verify(frame, new(agentv1.AgentHello)), l.send(agentv1.EventType_WELCOME, &agentv1.Welcome{Bundle: r.keys.Bundle()}))
	case agentv1.EventType_COMMAND_ACK:
		ack := new(agentv1.CommandAck)
		if err := l.verify(frame, ack); err != nil {
			return err
		}
		return l.send(agentv1.EventType_START_DECISION, &agentv1.StartDecision{JobId: ack.GetJobId(), StartId: ack.GetStart().GetId(), Granted: true})
	case agentv1.EventType_COMMAND_RESULT:
		result := new(agentv1.CommandResult)
		if err := l.verify(frame, result); err != nil {
			return err
		}
		r.results.deliver(result.GetJobId(), result)
		return l.send(agentv1.EventType_EVENT_ACK, &agentv1.EventAck{Through: map[string]uint64{result.GetJobId(): result.GetSeq()}})
	}
	return errors.Join(l.verify(frame, new(agentv1.AgentHeartbeat)), l.send(agentv1.EventType_HEARTBEAT_REPLY, new(agentv1.HeartbeatReply)))
}

// RelayAgents is the loadgen.Factory for the relay's agents.
func RelayAgents(spec loadgen.Spec) (func(context.Context, *loadgen.Agent) error, error) {
	keys, err := keyring.Open(spec.Dir, nil)
	dial := dialGRPC
	if spec.Kind == TLS {
		dial = dialTLS
	}
	return func(ctx context.Context, agent *loadgen.Agent) error {
		id, key := identity(agent.Number)
		config, err := clientTLS(keys, id)
		if err != nil {
			return err
		}
		l := &link{endpoint: newEndpoint(spec.Signed, id, key, signing.PublicKey(keys.CommandKey()))}
		agent.AwaitDial()
		l.stream, err = dial(ctx, agent.Addr, config)
		if err != nil {
			return err
		}
		load, services := product.Status()
		err = l.send(agentv1.EventType_AGENT_HELLO, &agentv1.AgentHello{Host: product.Host(agent.Number), SystemLoad: load, ServiceStates: services})
		for err == nil {
			var frame *agentv1.Frame
			frame, err = l.stream.Recv()
			if err == nil {
				err = answerRelay(agent, l, frame)
			}
		}
		return err
	}, err
}

// answerRelay is the agent's handler for a frame from the relay.
func answerRelay(agent *loadgen.Agent, l *link, frame *agentv1.Frame) error {
	switch frame.GetType() {
	case agentv1.EventType_WELCOME:
		go sendHeartbeats(func(h *agentv1.AgentHeartbeat) error { return l.send(agentv1.EventType_AGENT_HEARTBEAT, h) })
		defer agent.Connected(l.session.Agent.ServerID)
		return l.verify(frame, new(agentv1.Welcome))
	case agentv1.EventType_COMMAND_REQUEST:
		request, err := l.verifyRequest(frame)
		if err != nil {
			return err
		}
		if request.GetType() == product.Ping { // As in yakgate, a read-only job needs no grant.
			agent.Started(request.GetJobId())
			return l.send(agentv1.EventType_COMMAND_RESULT, result(request.GetJobId()))
		}
		return l.send(agentv1.EventType_COMMAND_ACK, &agentv1.CommandAck{
			CmdId: request.GetCmdId(), JobId: request.GetJobId(), Accepted: true, Start: &agentv1.Start{Id: frames.NewNonce()},
		})
	case agentv1.EventType_START_DECISION:
		grant := new(agentv1.StartDecision)
		if err := l.verify(frame, grant); err != nil {
			return err
		}
		agent.Started(grant.GetJobId())
		return l.send(agentv1.EventType_COMMAND_RESULT, result(grant.GetJobId()))
	}
	return l.verify(frame, new(agentv1.EventAck)) // a heartbeat's reply decodes as an empty EventAck
}
