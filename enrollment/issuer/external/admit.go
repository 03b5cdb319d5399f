package external

import (
	"bytes"
	"context"
	"errors"
	"math/big"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// ErrUIDTaken means that the UID belongs to another agent, so this agent must be given a new one.
var ErrUIDTaken = errors.New("the instance UID is in use")

// Admit checks that a credential may speak for a server. It binds a new UID to the credential, and registers its agent
// in the fleet with the description that describe returns. connected reports whether another live connection has the
// UID.
func (s *Service) Admit(
	ctx context.Context, who Credential, server fleet.Server, connected func() bool, describe func() fleet.Description,
) error {
	a := &Agent{OpampAgent: new(recordv1.OpampAgent)}
	found, err := macrecord.Read(ctx, s.Keys, s.Store, server.Partition(), recordPrefix+server.String(), a.OpampAgent)
	if err != nil {
		return err
	}
	if found {
		err = a.Authorize(who)
	} else {
		err = s.bind(ctx, who, server)
	}
	switch {
	case err != nil:
		return err
	case connected():
		return ErrUIDTaken
	case a.GetAdmitted():
		return nil
	}
	return s.Fleet.RegisterExternal(ctx, server, fleet.ExternalAgent{
		Protocol: fleet.OpAMP, Labels: who.token.GetLabels(), TokenID: who.token.GetId(),
		Unauthenticated: who.Anonymous(), AwaitsApproval: who.Anonymous(), Description: describe(),
	})
}

// Authorize checks a credential against the UID's binding. The first use of a newer certificate changes the record:
// from then on, older certificates and the address that was trusted on first use are refused.
func (a *Agent) Authorize(who Credential) error {
	if who.HasCertificate() {
		switch who.serial.Cmp(new(big.Int).SetBytes(a.GetSerial())) {
		case 0:
			return nil
		case 1:
			a.Serial = who.serial.Bytes()
			a.Address = ""
			if bytes.Equal(a.GetSerial(), a.GetCertificate().GetSerial()) {
				a.Interval = a.GetCertificate().GetInterval()
			}
			return nil
		}
	}
	switch {
	case who.HasToken() && who.token.GetId() == a.GetTokenId():
		return nil
	case who.Anonymous() && who.address() == a.GetAddress():
		return nil
	case who.HasCertificate():
		return fault.New(fault.Unauthorized,
			"the client certificate has been replaced by a newer one; use that, or the agent's token")
	}
	return ErrUIDTaken
}

// AcceptMessage is Authorize for a message of an agent that is in the fleet. It records that the agent has been
// admitted, and reports whether the message is the first to use its certificate.
func (a *Agent) AcceptMessage(who Credential) (newCertificate bool, err error) {
	previous := a.GetSerial()
	if err := a.Authorize(who); err != nil {
		return false, err
	}
	a.Admitted = true
	return !bytes.Equal(previous, a.GetSerial()), nil
}

// bind binds a new UID to the credential's token, or to the address of an anonymous peer.
func (s *Service) bind(ctx context.Context, who Credential, server fleet.Server) error {
	var err error
	switch {
	case who.HasToken() && who.token.GetTenantId() == server.TenantID:
		err = s.Issuer.Spend(ctx, who.token, server.ID, who.remote)
	case who.Anonymous():
		err = s.queueForApproval(ctx, server)
	default:
		err = fault.New(fault.Unauthorized,
			"the store has no record of this agent, which may be newer than a backup that was restored; connect with a token")
	}
	if err != nil {
		return err
	}
	return s.Update(ctx, server, func(_ *store.Txn, a *Agent) error {
		if !a.found { // otherwise another request has bound the UID meanwhile
			a.TokenId = who.token.GetId()
			if who.Anonymous() {
				a.Address = who.address()
			}
		}
		return a.Authorize(who)
	})
}

// queueForApproval bounds what anonymous peers can add to the store. When the queue is full, a new agent replaces one
// that an operator has approved or revoked since it was queued.
func (s *Service) queueForApproval(ctx context.Context, server fleet.Server) error {
	prefix := "opamp/pending/" + server.TenantID + "/"
	return store.Update(ctx, s.Store, store.PartitionOf(server.TenantID), func(tx *store.Txn) error {
		// A commit does not check a range that was scanned, so each newcomer also rewrites one record.
		guard := "opamp/pending-guard/" + server.TenantID
		if err := tx.Fetch(ctx, guard); err != nil {
			return err
		}
		tx.Put(guard, nil)
		queue, err := tx.Scan(ctx, store.Range{Prefix: prefix, Limit: OpAMPPending})
		if err != nil {
			return err
		}
		queued := slices.ContainsFunc(queue, func(entry store.Record) bool { return entry.Key == prefix+server.ID })
		if !queued && len(queue) >= OpAMPPending {
			key, err := s.firstDecided(ctx, queue)
			if err != nil {
				return err
			}
			tx.Delete(key)
		}
		tx.Save(prefix+server.ID, timestamppb.Now())
		return nil
	})
}

// firstDecided returns the key of the first entry of a full queue whose agent is not waiting for approval.
func (s *Service) firstDecided(ctx context.Context, queue []store.Record) (string, error) {
	for _, entry := range queue {
		server := fleet.ServerOfKey(entry.Key)
		r, err := s.Fleet.Record(ctx, server.TenantID, server.ID)
		if err != nil && !fault.Is(err, fault.NotFound) {
			return "", err
		}
		if err != nil && isJoining(entry) {
			continue
		}
		if a := r.GetAgent(); !a.GetAwaitingApproval() || a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED {
			return entry.Key, nil
		}
	}
	return "", fault.Retry(fault.LimitExceeded,
		"%d agents are waiting for approval, which is the limit; approve or revoke them", OpAMPPending)
}

// isJoining reports whether an entry of the queue is so new that its agent may not be in the fleet yet. An entry that
// v0.1.0 wrote has no time, and counts as old.
func isJoining(entry store.Record) bool {
	queuedAt := new(timestamppb.Timestamp)
	return store.Decode(entry, queuedAt) == nil && time.Since(queuedAt.AsTime()) < OpAMPJoining
}
