package fleet

import (
	"bytes"
	"context"
	"crypto/x509"
	"fmt"
	"math/big"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet/change"
	"github.com/yakgate/yakgate/internal/fleet/problem"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// formerInstances is how many replaced agent processes a record remembers. A clone reconnects
// within seconds, long before the original could restart so often.
const formerInstances = 8

// Connection is a connection whose certificate and hello have been verified.
type Connection struct {
	Identity    signing.Identity
	Certificate *x509.Certificate
	Hello       *agentv1.AgentHello
	// SentAt is the hello's time by the agent's clock.
	SentAt            time.Time
	Transport, Remote string
	// End closes the connection with a reason. It must not block.
	End func(reason error)
}

// Connect gives the agent's claim to a new connection, and ends the one that had
// it. ERR_NOT_FOUND means that the agent is not registered.
func (p *Presence) Connect(ctx context.Context, a Connection) (*Claim, error) {
	if err := checkHello(a.Hello); err != nil {
		return nil, err
	}
	problem.TrimDisks(a.Hello.GetSystemLoad())
	return p.take(ctx, Server{a.Identity.TenantID, a.Identity.ServerID}, func(e *edit) error {
		if err := e.loadStatus(ctx); err != nil {
			return err
		}
		err := checkConnection(e, a)
		if err == nil && e.noteInstance(a) {
			return p.claim(ctx, e, a)
		}
		return err
	}, func(c *Claim) {
		c.end = a.End
		c.load = a.Hello.GetSystemLoad()
	})
}

// take commits a change that gives this gateway the agent's claim, and installs
// the claim once prepare has completed it. It refuses an agent that is over its budget.
func (p *Presence) take(ctx context.Context, server Server, apply func(*edit) error, prepare func(*Claim)) (*Claim, error) {
	if err := p.budgets.check(server, forConnection); err != nil {
		return nil, err
	}
	p.mu.Lock()
	p.connecting[server]++
	p.mu.Unlock()

	var record *recordv1.Agent
	err := update(store.WithShare(ctx, store.PresenceShare), p.chargedTo(server), server, func(e *edit) error {
		record = e.Agent
		if err := apply(e); err != nil {
			return err
		}
		e.save()
		return nil
	})
	if err == nil {
		err = refusal(record)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	p.connecting[server]--
	if p.connecting[server] == 0 {
		delete(p.connecting, server)
	}
	if err != nil {
		return nil, err
	}
	c := p.newClaim(record)
	c.seen = time.Now()
	prepare(c)
	if !p.install(c) {
		return nil, errSuperseded
	}
	return c, nil
}

var errSuperseded = fault.Retry(fault.Conflict, "a newer connection of this agent has taken over")

func checkHello(h *agentv1.AgentHello) error {
	if h.GetInstanceId() == "" || len(h.GetInstanceId()) > wirelimit.NameBytes {
		return fault.Field("instance_id", "must be 1 to %d bytes, and random for each run of the agent", wirelimit.NameBytes)
	}
	if err := checkStatus(h.GetAgentVersion(), h.GetCapabilityHash(), h.GetServiceStates()); err != nil {
		return err
	}
	return CheckHost(h.GetHost())
}

// refusal returns why a revoked or quarantined agent may not connect, or nil. The text is for the
// operator of the host, who reads it in the agent's log.
func refusal(r *recordv1.Agent) error {
	switch a := r.GetAgent(); a.GetState() {
	case revoked:
		if IsExternal(a) {
			return fault.New(fault.Unauthorized, "this agent was revoked (%s); it can come back only under a new identity", a.GetStateReason())
		}
		return fault.New(fault.Unauthorized,
			"this agent was revoked (%s); to bring the host back, empty its state folder and enrol it with a token from `yakgate token create --server-id %s --replace`",
			a.GetStateReason(), a.GetServerId())
	case quarantined:
		return fault.Retry(fault.Unauthorized,
			"this agent is quarantined: %s. Stop the copy or enrol it afresh with an empty state folder, then run `yakgate agent release %s`",
			a.GetStateReason(), a.GetServerId()).After(r.GetHeartbeatInterval().AsDuration())
	}
	return nil
}

func checkConnection(e *edit, a Connection) error {
	if !e.found || e.GetAgent().GetAgentId() != a.Identity.AgentID {
		return NoSuchAgent(a.Identity.AgentID)
	}
	if !bytes.Equal(e.GetIdentityKey(), a.Identity.Key) {
		return fault.New(fault.Unauthorized, "the certificate is for another identity key than the one that this agent enrolled with; enrol again")
	}
	if err := refusal(e.Agent); err != nil {
		return err
	}
	// A certificate newer than the recorded one is accepted, because the store may have lost writes.
	if a.Certificate.SerialNumber.Cmp(new(big.Int).SetBytes(e.GetCertificateSerial())) < 0 {
		return fault.Retry(fault.Unauthorized, "this certificate has been replaced by a newer one; renew it").With("renew", "true")
	}
	// A hello that is older than the recorded one was delayed in the network.
	former := slices.Contains(e.GetFormerInstances(), a.Hello.GetInstanceId())
	if !a.SentAt.After(e.GetHelloAt().AsTime()) && (e.GetAgent().GetConnected() || former) {
		return fault.Retry(fault.ReplayDetected, "this hello is no newer than the last one of this agent")
	}
	return nil
}

// noteInstance records which process connects, and reports whether it may. Each run
// of an agent has a new instance ID. So if a replaced instance connects again, it has been
// running all along on a second machine, and the agent is quarantined.
func (e *edit) noteInstance(a Connection) bool {
	instance := a.Hello.GetInstanceId()
	if slices.Contains(e.GetFormerInstances(), instance) {
		reason := fmt.Sprintf("two machines use this identity, one at %s and one at %s", e.GetAgent().GetRemoteAddress(), a.Remote)
		e.fence("")
		e.setState(quarantined, audit.ByGateway, reason)
		return false
	}
	if old := e.GetInstanceId(); old != "" && old != instance && a.SentAt.After(e.GetHelloAt().AsTime()) {
		e.FormerInstances = append(e.FormerInstances, old)
		e.FormerInstances = e.FormerInstances[max(len(e.FormerInstances)-formerInstances, 0):]
	}
	e.InstanceId = instance
	e.HelloAt = timestamppb.New(a.SentAt)
	return true
}

func (p *Presence) claim(ctx context.Context, e *edit, a Connection) error {
	agent, hello := e.GetAgent(), a.Hello
	first := agent.GetTransport() == ""
	details := map[string]string{
		"remote_address": a.Remote, "transport": a.Transport, "gateway_id": p.cluster.ID(), "agent_version": hello.GetAgentVersion(),
	}
	if fingerprint := hello.GetHost().GetFingerprint(); fingerprint != agent.GetFingerprint() {
		details["fingerprint"], details["previous_fingerprint"] = fingerprint, agent.GetFingerprint()
	}
	e.fence(p.cluster.ID())
	e.HeartbeatInterval = durationpb.New(p.heartbeat)
	e.CertificateSerial = a.Certificate.SerialNumber.Bytes()
	agent.Connected = true
	agent.Transport, agent.RemoteAddress = a.Transport, a.Remote
	agent.CertificateExpiresAt = timestamppb.New(a.Certificate.NotAfter)
	e.saveStatus(&recordv1.Status{LastSeen: timestamppb.Now(), SystemLoad: hello.GetSystemLoad()})
	by := audit.ByAgent(a.Identity.AgentID)
	e.setState(online, by, "")
	e.log(audit.AgentHello, by, details)
	return e.applyHello(ctx, hello, first)
}

// applyHello stores what a hello says of the agent and its host. It logs what has changed since the last
// connection, such as the version after an update, unless this is the first.
func (e *edit) applyHello(ctx context.Context, hello *agentv1.AgentHello, first bool) error {
	log := func(changes *change.Set) {
		if !first && !changes.Routine() {
			e.log(audit.AgentStateChanged, audit.ByAgent(e.GetAgent().GetAgentId()), changes.Details())
		}
	}
	log(e.setStatus(change.Status{Version: hello.GetAgentVersion(), Services: hello.GetServiceStates()}))
	hash := hello.GetCapabilityHash()
	if hash != "" && hash == e.GetAgent().GetCapabilityHash() {
		return nil
	}
	before, after, err := e.replaceHost(ctx, hello.GetHost(), hash)
	if err != nil {
		return err
	}
	log(change.OfHost(before, after))
	e.clearRenewals(before.Inventory, after.Inventory)
	return nil
}
