// Package external enrols the external agents that have credentials, which are OpAMP's. It decides who may join, binds
// each instance UID to the credential that first used it, issues client certificates, and detects two processes that
// share a UID. It knows nothing of OpAMP's messages: the adapter turns those into calls.
//
// An agent joins with a token or, with trust on first use, by an operator's approval. Every step may be repeated, on
// any gateway. A UID that has been in the fleet is never registered a second time.
//
// This package is not a public API, and carries no promise.
package external

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// recordPrefix begins the key of an agent's record, which is in its server's partition.
const recordPrefix = "opamp/agent/"

// Service is safe for concurrent use.
type Service struct {
	Store  store.Store
	Keys   *keyring.Keyring
	Fleet  *fleet.Directory
	Issuer *issuer.Service
	// TrustTenant is where agents without a credential wait for approval. If it is empty, they are refused.
	TrustTenant string
}

// Agent is the stored record of one instance UID. The adapter keeps the agent's reports and offers in the same record.
type Agent struct {
	*recordv1.OpampAgent
	server fleet.Server
	found  bool
}

// Update runs fn on an agent's record, and writes the record only if fn changed it.
func (s *Service) Update(ctx context.Context, server fleet.Server, fn func(*store.Txn, *Agent) error) error {
	key := recordPrefix + server.String()
	return store.Update(ctx, s.Store, server.Partition(), func(tx *store.Txn) error {
		record := new(recordv1.OpampAgent)
		found, err := macrecord.Load(ctx, s.Keys, tx, key, record)
		if err != nil {
			return err
		}
		before := proto.CloneOf(record)
		if err := fn(tx, &Agent{record, server, found}); err != nil || proto.Equal(before, record) {
			return err
		}
		return macrecord.Save(s.Keys, tx, key, record)
	})
}

// Prune empties a partition's records of the agents that the fleet has dropped. Only the binding stays, because it
// keeps a decommissioned UID out. In the same commit, Prune calls deleteRest to delete the adapter's other keys for the
// agent.
func (s *Service) Prune(ctx context.Context, p store.Partition, deleteRest func(*store.Txn, fleet.Server)) error {
	return store.Prune(ctx, s.Store, p, recordPrefix, func(stored store.Record) (bool, error) {
		record := new(recordv1.OpampAgent)
		genuine := macrecord.Decode(s.Keys, stored.Key, stored.Value, record) == nil
		if !genuine || record.GetReported() == nil {
			return false, nil
		}
		server := fleet.ServerOfKey(stored.Key)
		if _, err := s.Fleet.Record(ctx, server.TenantID, server.ID); !fault.Is(err, fault.NotFound) {
			return false, err
		}
		return false, s.Update(ctx, server, func(tx *store.Txn, a *Agent) error {
			*a.OpampAgent = recordv1.OpampAgent{TokenId: a.GetTokenId(), Admitted: true}
			deleteRest(tx, server)
			return nil
		})
	})
}
