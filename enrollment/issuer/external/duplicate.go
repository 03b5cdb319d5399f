package external

import (
	"context"
	"crypto/hmac"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// A sequence number that is too low is a sign that two processes share a UID. A single process shows such signs too,
// but rarely: it repeats a number when a reply is lost, and it seems to go backward when the first message after its
// restart is lost. So each sign has a weight, and the weights add up for suspicionIntervals heartbeat intervals.
const (
	repeatWeight       = 1
	backwardWeight     = 2
	duplicateThreshold = 4
	suspicionIntervals = 10
)

// LooksDuplicated compares a message's sequence number with the expected one, and reports whether there are enough
// signs of a second process. It finds the duplicates that poll, or that are connected to another gateway.
func (a *Agent) LooksDuplicated(sequence, expected uint64, interval time.Duration, now time.Time) bool {
	if sequence == 0 || sequence >= expected {
		return false
	}
	if now.Sub(a.GetSuspectedSince().AsTime()) > suspicionIntervals*interval {
		a.Suspicion = 0
		a.SuspectedSince = timestamppb.New(now)
	}
	if sequence == expected-1 {
		a.Suspicion += repeatWeight
	} else {
		a.Suspicion += backwardWeight
	}
	if a.GetSuspicion() < duplicateThreshold {
		return false
	}
	a.Suspicion = 0
	a.SuspectedSince = nil
	a.Incomplete = true // the stored report mixes the two processes
	return true
}

// AuditDuplicate records that a peer used another agent's UID. It records nothing for an anonymous peer, which could
// otherwise fill the audit log.
func (s *Service) AuditDuplicate(ctx context.Context, who Credential, server fleet.Server, uidText string) error {
	if who.Anonymous() {
		return nil
	}
	return store.Update(ctx, s.Store, server.Partition(), func(tx *store.Txn) error {
		audit.Append(tx, &apiv1.Event{
			Type: audit.AgentDuplicated, TenantId: server.TenantID, ServerId: server.ID, Actor: audit.ByGateway,
			Details: map[string]string{"instance_id": uidText, "remote_address": who.remote, "token_id": who.token.GetId()},
		})
		return nil
	})
}

// uidMACOffset is where the random part of an assigned UID ends, and a MAC of that part begins.
const uidMACOffset = 12

// NewUID returns a UID that IsAssigned recognises. That is needed because opamp-go still asks for a UID in the first
// message that uses the one that it was given.
func (s *Service) NewUID() [16]byte {
	uid := uuid.Must(uuid.NewV7())
	copy(uid[uidMACOffset:], s.uidMAC(uid))
	return uid
}

// IsAssigned reports whether a UID came from NewUID, on any gateway of this installation.
func (s *Service) IsAssigned(uid [16]byte) bool { return hmac.Equal(uid[uidMACOffset:], s.uidMAC(uid)) }

func (s *Service) uidMAC(uid [16]byte) []byte {
	return s.Keys.DeriveID("opamp uid", uid[:uidMACOffset])[:len(uid)-uidMACOffset]
}
