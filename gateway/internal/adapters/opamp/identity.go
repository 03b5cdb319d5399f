package opamp

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/x509"
	"errors"
	"math/big"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp/wire"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// peer is the other end of a request or a socket.
type peer struct {
	polls bool
	// host is the gateway as the agent dialled it.
	remote, host  string
	authorization string
	certificate   *x509.Certificate
	// first, if set, is what those credentials have just been found to be worth.
	first *credential
}

func peerOf(r *http.Request, polls bool) peer {
	p := peer{polls: polls, remote: r.RemoteAddr, host: r.Host, authorization: r.Header.Get("Authorization")}
	if r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
		p.certificate = r.TLS.PeerCertificates[0]
	}
	return p
}

// credential is what a peer has proved: a token, a certificate, both or neither.
type credential struct {
	token *apiv1.Token
	// serial is that of a certificate which was issued for holder.
	serial  *big.Int
	holder  fleet.Server
	address string
}

func (c credential) anonymous() bool { return c.token == nil && c.serial == nil }

// authenticate needs one good credential. A bad one is never taken for none.
func (s *Server) authenticate(ctx context.Context, p peer) (credential, error) {
	if p.first != nil {
		return *p.first, nil
	}
	var who credential
	var certificateErr, tokenErr error
	who.address, _, _ = net.SplitHostPort(p.remote)
	if p.certificate != nil {
		if who.holder.TenantID, who.holder.ID, certificateErr = s.Keys.VerifyExternal(p.certificate, s.config.RecoveryWindow); certificateErr == nil {
			who.serial = p.certificate.SerialNumber
		}
	}
	if p.authorization != "" {
		who.token, tokenErr = s.bearer(ctx, p.authorization)
		if tokenErr != nil && !fault.Is(tokenErr, fault.Unauthorized) {
			return who, tokenErr
		}
	}
	switch err := cmp.Or(tokenErr, certificateErr); {
	case !who.anonymous():
	case err != nil:
		return who, err
	case s.config.TrustTenant == "":
		return who, errNoBearer
	}
	return who, nil
}

var errNoBearer = fault.New(fault.Unauthorized, "send the header `Authorization: Bearer TOKEN`, with a token from `yakgate token create --protocol opamp`")

func (s *Server) bearer(ctx context.Context, authorization string) (*apiv1.Token, error) {
	scheme, text, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return nil, errNoBearer
	}
	token, err := s.config.Enrollment.Bearer(ctx, text, fleet.OpAMP)
	if err != nil {
		return nil, err
	}
	return token, nil
}

func (s *Server) checkHolder(ctx context.Context, who credential) error {
	r, err := s.config.Fleet.Record(ctx, who.holder.TenantID, who.holder.ID)
	if fault.Is(err, fault.NotFound) {
		return nil // its first message settles that
	}
	if r.GetAgent().GetState() == apiv1.AgentState_AGENT_STATE_REVOKED {
		return fault.New(fault.Unauthorized, "the agent of this client certificate was revoked; it can come back only with a token and a new instance UID")
	}
	return err
}

func serverOf(tenantID string, uid wire.UID) fleet.Server {
	return fleet.ExternalServer(tenantID, fleet.OpAMP, string(uid.Bits[:]))
}

// narrow finds the server that a credential means by a UID, and drops a
// certificate that was issued for another.
func (s *Server) narrow(who credential, uid wire.UID) (credential, fleet.Server, error) {
	switch {
	case who.anonymous():
		return who, serverOf(s.config.TrustTenant, uid), nil
	case who.serial != nil && who.holder == serverOf(who.holder.TenantID, uid):
		return who, who.holder, nil
	case who.token == nil:
		return who, fleet.Server{}, fault.New(fault.Unauthorized, "the client certificate belongs to another instance UID than %s; connect with a token", uid)
	}
	who.serial = nil
	return who, serverOf(who.token.GetTenantId(), uid), nil
}

// errTaken means that the UID is somebody else's, so the agent needs another.
var errTaken = errors.New("the instance UID is in use")

// admits checks a credential against the UID's binding, and notes a certificate
// that is used for the first time.
func (r *record) admits(who credential) error {
	if who.serial != nil {
		switch serial := who.serial.Bytes(); who.serial.Cmp(new(big.Int).SetBytes(r.GetSerial())) {
		case 0:
			return nil
		case 1:
			r.Serial, r.Address = serial, ""
			if bytes.Equal(serial, r.GetCertificate().GetSerial()) {
				r.Interval = r.GetCertificate().GetInterval()
			}
			return nil
		}
	}
	switch {
	case who.token != nil && who.token.GetId() == r.GetTokenId(), who.anonymous() && who.address == r.GetAddress():
		return nil
	case who.serial != nil:
		return fault.New(fault.Unauthorized, "the client certificate has been replaced by a newer one; use that, or the agent's token")
	}
	return errTaken
}

// bind makes a new UID the credential's. Each step may be repeated.
func (s *session) bind(ctx context.Context, who credential) error {
	var err error
	switch {
	case who.token != nil && who.token.GetTenantId() == s.id.TenantID:
		err = s.config.Enrollment.Spend(ctx, who.token, s.id.ID, s.peer.remote)
	case who.anonymous():
		err = s.queueForApproval(ctx)
	default:
		err = fault.New(fault.Unauthorized, "the store has no record of this agent, which may be newer than a backup that was restored; connect with a token")
	}
	if err != nil {
		return err
	}
	_, err = s.update(ctx, s.id, func(_ *store.Txn, r *record) error {
		if !r.found {
			if r.TokenId = who.token.GetId(); who.anonymous() {
				r.Address = who.address
			}
		}
		return r.admits(who)
	})
	return err
}

// queueForApproval bounds what strangers can add to the store. A full list is
// cleared of those that an operator has dealt with since.
func (s *session) queueForApproval(ctx context.Context) error {
	prefix := "opamp/pending/" + s.id.TenantID + "/"
	return store.Update(ctx, s.Store, store.PartitionOf(s.id.TenantID), func(tx *store.Txn) error {
		waiting, err := tx.Scan(ctx, store.Range{Prefix: prefix, Limit: OpAMPPending})
		if err != nil {
			return err
		}
		room := len(waiting) < OpAMPPending
		for i := 0; i < len(waiting) && !room; i++ {
			r, err := s.config.Fleet.Record(ctx, s.id.TenantID, fleet.ServerOfKey(waiting[i].Key).ID)
			if err != nil && !fault.Is(err, fault.NotFound) {
				return err
			}
			if room = !r.GetAgent().GetAwaitingApproval() || r.GetAgent().GetState() == apiv1.AgentState_AGENT_STATE_REVOKED; room {
				tx.Delete(waiting[i].Key)
			}
		}
		if !room {
			return fault.Retry(fault.LimitExceeded, "%d agents are waiting for approval, which is the limit; approve or revoke them", OpAMPPending)
		}
		tx.Put(prefix+s.id.ID, nil)
		return nil
	})
}

// markAt is where the random part of an assigned UID ends, and a MAC of it begins.
const markAt = 12

// newUID is marked, because opamp-go goes on asking for a UID in the first message
// that uses the one that it was given.
func (s *Server) newUID(ulid bool) wire.UID {
	uid := wire.UID{Bits: uuid.Must(uuid.NewV7()), ULID: ulid}
	copy(uid.Bits[markAt:], s.mark(uid))
	return uid
}

func (s *Server) mark(uid wire.UID) []byte {
	return s.Keys.MAC("opamp uid", uid.Bits[:markAt])[:len(uid.Bits)-markAt]
}

func (s *Server) assigned(uid wire.UID) bool { return hmac.Equal(uid.Bits[markAt:], s.mark(uid)) }

// The weights of the signs that two processes share a UID, which add up for
// suspectFor intervals. One process repeats a number when a reply is lost, and seems
// to go back only when the first message after its restart is.
const (
	repeatWeight, backwardWeight, proofOfTwo = 1, 2, 4
	suspectFor                               = 10
)

// betraysTwin weighs a message's number against the one that was expected. It
// finds the twins that no socket of this gateway shows.
func (r *record) betraysTwin(sequence, expected uint64, interval time.Duration, now time.Time) bool {
	if sequence == 0 || sequence >= expected {
		return false
	}
	if now.Sub(r.GetSuspectedSince().AsTime()) > suspectFor*interval {
		r.Suspicion, r.SuspectedSince = 0, timestamppb.New(now)
	}
	if sequence == expected-1 {
		r.Suspicion += repeatWeight
	} else {
		r.Suspicion += backwardWeight
	}
	if r.GetSuspicion() < proofOfTwo {
		return false
	}
	r.Suspicion, r.SuspectedSince, r.Incomplete = 0, nil, true // what is stored is a mix of both
	return true
}
