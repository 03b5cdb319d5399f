// Package reference is what yakgate is measured against: a relay with no store,
// over bare TLS or gRPC, and NATS JetStream. Each has certificates from a yakgate
// installation and carries yakgate's own messages, signed or not.
package reference

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/bench/internal/product"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/signing/keyring"
)

const tenantID = "00000000-0000-4000-8000-000000000000"

func serverID(number int) string { return fmt.Sprintf("00000000-0000-4000-8000-%012d", number) }

// identity returns an agent's identity and key. The key is derived from the number, so that both ends know it.
func identity(number int) (signing.Identity, ed25519.PrivateKey) {
	seed := sha256.Sum256([]byte(serverID(number)))
	key := ed25519.NewKeyFromSeed(seed[:])
	return signing.Identity{TenantID: tenantID, ServerID: serverID(number), AgentID: serverID(number), Key: signing.PublicKey(key)}, key
}

// clientTLS issues a client certificate, and returns settings that check the server as yakgate's agent does.
func clientTLS(keys *keyring.Keyring, id signing.Identity) (*tls.Config, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	request, err := x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key)
	if err != nil {
		return nil, err
	}
	chain, leaf, err := keys.Issue(id, request, 24*time.Hour, nil)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{{Certificate: chain[:1], PrivateKey: key, Leaf: leaf}},
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection checks the pin and the role instead of the host name
		VerifyConnection: func(s tls.ConnectionState) error {
			_, err := signing.VerifyGateway(s.PeerCertificates, keys.Pin(), time.Now())
			return err
		},
	}, nil
}

// endpoint signs and verifies the messages of one side of an agent's session. If signed is false, it sends
// messages of the same size with zeros for signatures, and verifies nothing.
type endpoint struct {
	signed  bool
	key     crypto.Signer
	peerKey []byte
	session frames.Session
}

type blankSigner struct{ crypto.Signer }

func (blankSigner) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return make([]byte, ed25519.SignatureSize), nil
}

func newEndpoint(signed bool, agent signing.Identity, key crypto.Signer, peerKey []byte) *endpoint {
	if !signed {
		key = blankSigner{key}
	}
	return &endpoint{signed, key, peerKey, frames.Session{Agent: agent, Nonce: make([]byte, 2*frames.NonceBytes)}}
}

func (p *endpoint) sign(kind agentv1.EventType, m frames.Message) (*agentv1.Frame, error) {
	return p.session.Sign(p.key, kind, m, "", time.Now())
}

func (p *endpoint) verify(f *agentv1.Frame, into frames.Message) error {
	if !p.signed {
		return proto.Unmarshal(f.GetMessage(), into)
	}
	return p.session.Verify(f, into, time.Now(), p.peerKey)
}

// order makes a job's request, with its signed order.
func (p *endpoint) order(commandType, idempotencyKey string) (*agentv1.CommandRequest, error) {
	const timeoutSec = 300
	agent := p.session.Agent
	now := time.Now()
	request := &agentv1.CommandRequest{
		CmdId: uuid.NewString(), JobId: jobs.ID(agent.TenantID, agent.ServerID, idempotencyKey),
		Type: commandType, ArgsJson: "{}", TimeoutSec: timeoutSec, IdempotencyKey: idempotencyKey,
	}
	var err error
	request.Order, err = signing.SignOrder(p.key, &agentv1.Order{
		TenantId: agent.TenantID, ServerId: agent.ServerID, JobId: request.GetJobId(), Type: commandType, ArgsJson: "{}",
		TimeoutSec: timeoutSec, IdempotencyKey: idempotencyKey, IssuedAt: timestamppb.New(now), ExpiresAt: timestamppb.New(now.Add(time.Hour)),
	})
	return request, err
}

// verifyRequest checks the signatures of a request's frame and of its order.
func (p *endpoint) verifyRequest(f *agentv1.Frame) (*agentv1.CommandRequest, error) {
	request := new(agentv1.CommandRequest)
	err := p.verify(f, request)
	switch {
	case err != nil:
	case p.signed:
		_, err = signing.OpenOrder(request.GetOrder(), p.peerKey)
	default:
		_, err = signing.ReadOrder(request.GetOrder())
	}
	return request, err
}

func result(jobID string) *agentv1.CommandResult {
	now := timestamppb.Now()
	sum := make([]byte, sha256.Size)
	return &agentv1.CommandResult{JobId: jobID, Seq: 1, Outcome: &agentv1.Outcome{OutputSha256: sum, OrderSha256: sum, StartedAt: now, FinishedAt: now}}
}

// sendHeartbeats sends heartbeats as yakgate's agent does, until one fails.
func sendHeartbeats(send func(*agentv1.AgentHeartbeat) error) {
	time.Sleep(mathrand.N(fleet.DefaultHeartbeat))
	for {
		load, services := product.Status()
		if send(&agentv1.AgentHeartbeat{SystemLoad: load, ServiceStates: services}) != nil {
			return
		}
		time.Sleep(fleet.DefaultHeartbeat)
	}
}
