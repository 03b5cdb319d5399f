// Package rotation moves the installation to a new issuing CA and command key, in phases. No phase begins until every
// live gateway has loaded the previous one. So a gateway never signs with a key that another gateway's agents have not
// been offered.
//
// This package is not a public API, and carries no promise.
package rotation

import (
	"context"
	"strconv"
	"sync"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Rotator rotates the credentials in one gateway's data folder.
type Rotator struct {
	DataDir string
	Keys    *keyring.Keyring
	Cluster *cluster.Cluster
	Store   store.Store

	mu sync.Mutex // one phase at a time
}

// Advance begins the next phase.
func (r *Rotator) Advance(ctx context.Context, p access.Principal) (*apiv1.RotateResponse, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.Cluster.StoreErr(); err != nil {
		return nil, err
	}
	if _, err := r.Keys.Reload(); err != nil {
		return nil, err
	}
	for _, g := range r.Cluster.Gateways() {
		if has, want := g.GetCredentialsGeneration(), r.Keys.Generation(); has != want {
			return nil, fault.Retry(fault.WrongState,
				"gateway %s has generation %d of the credentials, and this one has %d; "+
					"copy the newer credentials/ folder to every gateway, which loads it within seconds, and try again",
				g.GetId(), has, want)
		}
	}
	phase, err := keyring.Rotate(r.DataDir)
	if err != nil {
		return nil, err
	}
	if _, err := r.Keys.Reload(); err != nil {
		return nil, err
	}
	done := &apiv1.RotateResponse{Phase: string(phase), CredentialsGeneration: r.Keys.Generation()}
	err = store.Update(context.WithoutCancel(ctx), r.Store, store.PartitionOf(p.TenantID), func(tx *store.Txn) error {
		audit.Append(tx, &apiv1.Event{Type: audit.CredentialsRotated, TenantId: p.TenantID, Actor: p.Actor(), Details: map[string]string{
			"phase": done.GetPhase(), "generation": strconv.FormatUint(done.GetCredentialsGeneration(), 10),
		}})
		return nil
	})
	if err != nil { // not retryable: another call would begin the next phase
		return nil, fault.New(fault.Internal, "the rotation has reached the phase %q, but its audit event was not stored: %s",
			phase, err.Error())
	}
	return done, nil
}
