//go:build linux

package recovery_test

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"path/filepath"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/test/harness"
)

// keys are an agent's, read from its state folder. With them a test can send what
// the real agent never would.
type keys struct {
	identity ed25519.PrivateKey
	tls      *ecdsa.PrivateKey
	chain    []*x509.Certificate
}

func stateOf(t *testing.T, a *harness.Agent) (k keys) {
	t.Helper()
	var stored struct {
		Seed  []byte   `json:"identity_key"`
		Key   []byte   `json:"tls_key"`
		Chain [][]byte `json:"chain"`
	}
	for _, name := range []string{"identity.json", "credentials.json"} {
		check(t, json.Unmarshal([]byte(read(t, filepath.Join(a.Dir, name))), &stored))
	}
	key, err := x509.ParseECPrivateKey(stored.Key)
	check(t, err)
	k.identity, k.tls = ed25519.NewKeyFromSeed(stored.Seed), key
	for _, der := range stored.Chain {
		certificate, err := x509.ParseCertificate(der)
		check(t, err)
		k.chain = append(k.chain, certificate)
	}
	return k
}

func (s *site) tlsConfig(certificates ...tls.Certificate) *tls.Config {
	s.t.Helper()
	profile, err := client.LoadProfile(s.Profile)
	check(s.t, err)
	config := &tls.Config{MinVersion: tls.VersionTLS13, ServerName: "127.0.0.1", RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM([]byte(profile.CA))
	for _, certificate := range certificates {
		// Offered whichever CAs the gateway asks for.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &certificate, nil }
	}
	return config
}

func (s *site) agentService(certificates ...tls.Certificate) agentv1.AgentServiceClient {
	s.t.Helper()
	conn, err := grpc.NewClient("passthrough:///"+s.AgentAddr, grpc.WithNoProxy(),
		grpc.WithTransportCredentials(credentials.NewTLS(s.tlsConfig(certificates...))))
	check(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	return agentv1.NewAgentServiceClient(conn)
}

// renew gets a new certificate, and throws it away.
func (k keys) renew(s *site) {
	s.t.Helper()
	csr, err := x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), k.tls)
	check(s.t, err)
	proof, err := frames.Prove(k.identity, csr, time.Now())
	check(s.t, err)
	_, err = s.agentService().Renew(s.Context(), &agentv1.RenewRequest{Certificate: k.chain[0].Raw, Csr: csr, Proof: proof})
	check(s.t, err)
}

// peer is a stream that has been welcomed.
type peer struct {
	agentv1.AgentService_ConnectClient
	key    ed25519.PrivateKey
	signer frames.Session
}

func (k keys) connect(s *site) (*peer, error) {
	s.t.Helper()
	identity, err := signing.IdentityOf(k.chain[0])
	check(s.t, err)
	stream, err := s.agentService(tls.Certificate{Certificate: [][]byte{k.chain[0].Raw, k.chain[1].Raw}, PrivateKey: k.tls}).Connect(s.Context())
	if err != nil {
		return nil, err
	}
	p := &peer{stream, k.identity, frames.Session{Agent: identity, Nonce: frames.NewNonce()}}
	// If this fails, reading says why.
	_ = p.say(agentv1.EventType_AGENT_HELLO, &agentv1.AgentHello{ProtocolVersions: []uint32{frames.ProtocolVersion}, InstanceId: rand.Text()})
	welcome := new(agentv1.Welcome)
	err = p.await(agentv1.EventType_WELCOME, welcome)
	p.signer.Nonce = welcome.GetEnvelope().GetNonce()
	return p, err
}

func (p *peer) say(kind agentv1.EventType, m frames.Message) error {
	frame, err := p.signer.Sign(p.key, kind, m, "", time.Now())
	if err != nil {
		return err
	}
	return p.Send(frame)
}

// await reads up to a frame of one type. A goodbye before it is the error.
func (p *peer) await(kind agentv1.EventType, into proto.Message) error {
	for {
		frame, err := p.Recv()
		if err != nil {
			return err
		}
		if frame.GetType() == kind {
			return proto.Unmarshal(frame.GetMessage(), into)
		}
		if goodbye := new(agentv1.Goodbye); frame.GetType() == agentv1.EventType_GOODBYE && proto.Unmarshal(frame.GetMessage(), goodbye) == nil {
			return fault.FromProto(goodbye.GetError())
		}
	}
}
