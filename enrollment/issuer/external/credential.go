package external

import (
	"cmp"
	"context"
	"crypto/x509"
	"math/big"
	"net"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// ErrNoToken refuses a peer that needs a bearer token and has sent none.
var ErrNoToken = fault.New(fault.Unauthorized, "the agent has sent no bearer token")

// Peer is what the other end of a connection presents. None of it has been checked.
type Peer struct {
	// Remote is its address and port.
	Remote string
	// Authorization is the value of that HTTP header, or empty.
	Authorization string
	Certificate   *x509.Certificate
}

// Credential is what a peer has proved that it holds: a token, a certificate, both or neither.
type Credential struct {
	remote string
	token  *apiv1.Token
	// serial is the certificate's serial number, and holder is the server for which the certificate was issued.
	serial *big.Int
	holder fleet.Server
}

// HasToken reports whether the peer sent a valid token.
func (c Credential) HasToken() bool { return c.token != nil }

// HasCertificate reports whether the peer has a valid certificate.
func (c Credential) HasCertificate() bool { return c.serial != nil }

// Anonymous reports whether the peer has neither a token nor a certificate.
func (c Credential) Anonymous() bool { return !c.HasToken() && !c.HasCertificate() }

func (c Credential) address() string {
	host, _, _ := net.SplitHostPort(c.remote)
	return host
}

// Authenticate accepts a peer that has at least one valid credential. With trust on first use, it also accepts a peer
// that presents nothing. A peer that presents only invalid credentials is refused, and never treated as anonymous.
func (s *Service) Authenticate(ctx context.Context, p Peer) (Credential, error) {
	who := Credential{remote: p.Remote}
	var certificateErr, tokenErr error
	if p.Certificate != nil {
		who.holder, certificateErr = s.Issuer.VerifyExternal(p.Certificate)
		if certificateErr == nil {
			who.serial = p.Certificate.SerialNumber
		}
	}
	if p.Authorization != "" {
		who.token, tokenErr = s.bearerToken(ctx, p.Authorization)
		if tokenErr != nil && !fault.Is(tokenErr, fault.Unauthorized) {
			return who, tokenErr
		}
	}
	if !who.Anonymous() {
		return who, nil
	}
	if err := cmp.Or(tokenErr, certificateErr); err != nil || s.TrustTenant != "" {
		return who, err
	}
	return who, ErrNoToken
}

func (s *Service) bearerToken(ctx context.Context, authorization string) (*apiv1.Token, error) {
	scheme, text, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return nil, ErrNoToken
	}
	return s.Issuer.Bearer(ctx, text, fleet.OpAMP)
}

// CheckNotRevoked refuses a certificate whose agent has been revoked. It is for use before the peer has named a UID. A
// token does not name an agent, so a credential without a certificate passes.
func (s *Service) CheckNotRevoked(ctx context.Context, who Credential) error {
	if !who.HasCertificate() {
		return nil
	}
	r, err := s.Fleet.Record(ctx, who.holder.TenantID, who.holder.ID)
	if fault.Is(err, fault.NotFound) {
		return nil // Admit decides, when the agent's first message arrives
	}
	if r.GetAgent().GetState() == apiv1.AgentState_AGENT_STATE_REVOKED {
		return fault.New(fault.Unauthorized,
			"the agent of this client certificate was revoked; it can come back only with a token and a new instance UID")
	}
	return err
}

// Resolve returns the server that a UID stands for in the credential's tenant. If the certificate was issued for
// another UID, the returned credential has only the token. uidText is the UID as the agent's own logs show it.
func (s *Service) Resolve(who Credential, uid [16]byte, uidText string) (Credential, fleet.Server, error) {
	serverIn := func(tenantID string) fleet.Server { return fleet.ExternalServer(tenantID, fleet.OpAMP, string(uid[:])) }
	switch {
	case who.Anonymous():
		return who, serverIn(s.TrustTenant), nil
	case who.HasCertificate() && who.holder == serverIn(who.holder.TenantID):
		return who, who.holder, nil
	case !who.HasToken():
		return who, fleet.Server{}, fault.New(fault.Unauthorized,
			"the client certificate belongs to another instance UID than %s; connect with a token", uidText)
	}
	who.serial = nil
	return who, serverIn(who.token.GetTenantId()), nil
}
