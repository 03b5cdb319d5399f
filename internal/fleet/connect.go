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
	"github.com/yakgate/yakgate/internal/store/recordv1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// formerInstances is how many replaced processes a record remembers. A clone
// comes back within seconds, long before so many restarts.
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
func (f *Presence) Connect(ctx context.Context, a Connection) (*Claim, error) {
	if err := checkHello(a.Hello); err != nil {
		return nil, err
	}
	return f.take(ctx, Server{a.Identity.TenantID, a.Identity.ServerID}, func(e *edit) error {
		if err := e.loadStatus(ctx); err != nil {
			return err
		}
		err := admit(e, a)
		if err == nil && e.noteInstance(a) {
			f.claim(e, a)
		}
		return err
	}, func(c *Claim) { c.end, c.load = a.End, a.Hello.GetSystemLoad() })
}

// take commits a change that gives this gateway the agent's claim, and installs
// the claim once prepare has completed it.
func (f *Presence) take(ctx context.Context, server Server, change func(*edit) error, prepare func(*Claim)) (*Claim, error) {
	f.mu.Lock()
	f.connecting[server]++
	f.mu.Unlock()

	var record *recordv1.Agent
	err := update(ctx, f.store, server, func(e *edit) error {
		record = e.Agent
		if err := change(e); err != nil {
			return err
		}
		e.save()
		return nil
	})
	if err == nil {
		err = refusal(record)
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.connecting[server]--; f.connecting[server] == 0 {
		delete(f.connecting, server)
	}
	if err != nil {
		return nil, err
	}
	c := f.newClaim(record)
	c.seen = time.Now()
	prepare(c)
	if !f.install(c) {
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

// refusal is why an agent in this state may not be connected, or nil.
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

// VerifyIdentity checks an agent that comes for something other than a connection.
func (f *Directory) VerifyIdentity(ctx context.Context, id signing.Identity) error {
	r, err := f.Record(ctx, id.TenantID, id.ServerID)
	if err != nil {
		return err
	}
	if r.GetAgent().GetAgentId() != id.AgentID || !bytes.Equal(r.GetIdentityKey(), id.Key) {
		return NoSuchAgent(id.AgentID)
	}
	return refusal(r)
}

func admit(e *edit, a Connection) error {
	if !e.found || e.GetAgent().GetAgentId() != a.Identity.AgentID {
		return NoSuchAgent(a.Identity.AgentID)
	}
	if !bytes.Equal(e.GetIdentityKey(), a.Identity.Key) {
		return fault.New(fault.Unauthorized, "the certificate is for another identity key than the one that this agent enrolled with; enrol again")
	}
	if err := refusal(e.Agent); err != nil {
		return err
	}
	// Any newer certificate is good too, because the store may have gone back.
	if a.Certificate.SerialNumber.Cmp(new(big.Int).SetBytes(e.GetCertificateSerial())) < 0 {
		return fault.Retry(fault.Unauthorized, "this certificate has been replaced by a newer one; renew it").With("renew", "true")
	}
	// A hello from before the one that is recorded sat in a buffer somewhere.
	former := slices.Contains(e.GetFormerInstances(), a.Hello.GetInstanceId())
	if !a.SentAt.After(e.GetHelloAt().AsTime()) && (e.GetAgent().GetConnected() || former) {
		return fault.Retry(fault.ReplayDetected, "this hello is no newer than the last one of this agent")
	}
	return nil
}

// noteInstance records which process connects, and reports whether it may. A
// restart never brings an old process back: one that returns after another took
// its place has been running all along, on a second machine.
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
	e.InstanceId, e.HelloAt = instance, timestamppb.New(a.SentAt)
	return true
}

func (f *Presence) claim(e *edit, a Connection) {
	agent, hello := e.GetAgent(), a.Hello
	details := map[string]string{
		"remote_address": a.Remote, "transport": a.Transport, "gateway_id": f.cluster.ID(), "agent_version": hello.GetAgentVersion(),
	}
	if fingerprint := hello.GetHost().GetFingerprint(); fingerprint != agent.GetFingerprint() {
		details["fingerprint"], details["previous_fingerprint"] = fingerprint, agent.GetFingerprint()
	}
	e.fence(f.cluster.ID())
	e.HeartbeatInterval, e.CertificateSerial = durationpb.New(f.heartbeat), a.Certificate.SerialNumber.Bytes()
	agent.Connected, agent.Transport, agent.RemoteAddress = true, a.Transport, a.Remote
	agent.AgentVersion, agent.ServiceStates = hello.GetAgentVersion(), hello.GetServiceStates()
	agent.CertificateExpiresAt = timestamppb.New(a.Certificate.NotAfter)
	if hash := hello.GetCapabilityHash(); hash == "" || hash != agent.GetCapabilityHash() {
		e.setHost(hello.GetHost(), hash)
	}
	e.saveStatus(&recordv1.Status{LastSeen: timestamppb.Now(), SystemLoad: hello.GetSystemLoad()})
	by := audit.ByAgent(a.Identity.AgentID)
	e.setState(online, by, "")
	e.log(audit.AgentHello, by, details)
}
