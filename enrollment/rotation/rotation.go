// Package rotation moves the installation to a new issuing CA, command key, audit key and store secret, in phases. No
// phase begins until every live gateway has loaded the previous one. So a gateway never uses a key that another gateway,
// or that gateway's agents, would refuse. The old keys are retired only when no stored record needs them.
//
// This package is not a public API, and carries no promise.
package rotation

import (
	"context"
	"strconv"
	"sync"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/seal"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/rekey"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Rotator rotates the credentials in one gateway's data folder.
type Rotator struct {
	Keys    *keyring.Keyring
	Cluster *cluster.Cluster
	Store   store.Store
	Mover   *rekey.Mover
	Sealer  *seal.Sealer

	advancing sync.Mutex // one phase at a time

	// stepping is held for each step of moving records, so that one gateway has only one under way. It guards the
	// fields below.
	stepping sync.Mutex
	// moving is the last generation for which every gateway was found ready for records to move.
	moving uint64
	// moved has, for each partition, the last generation to which all its records were found moved.
	moved [store.Partitions]uint64
}

// Advance begins the next phase.
func (r *Rotator) Advance(ctx context.Context, p access.Principal) (*apiv1.RotateResponse, error) {
	if !r.advancing.TryLock() {
		return nil, fault.New(fault.Conflict, "another rotation is running on this gateway; let it finish")
	}
	defer r.advancing.Unlock()
	if err := r.Cluster.StoreErr(); err != nil {
		return nil, err
	}
	if _, err := r.Keys.Reload(); err != nil {
		return nil, err
	}
	from := r.Keys.Generation()
	partial := r.Keys.Phase() != keyring.Steady && !r.Keys.RotatesSecret()
	sealed, err := r.checkReady(ctx, from)
	if err != nil {
		return nil, err
	}
	phase, err := r.Keys.Rotate(from, sealed)
	if err != nil {
		return nil, err
	}
	done := &apiv1.RotateResponse{Phase: string(phase), CredentialsGeneration: from + 1}
	if partial {
		done.Warnings = []string{"This rotation was begun by v0.1.0, so it replaces neither the audit key nor the " +
			"store secret. The next rotation replaces both."}
	}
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

// checkReady refuses unless the phase after a generation may begin. If that phase retires the audit key, checkReady
// returns how far the log is sealed.
func (r *Rotator) checkReady(ctx context.Context, generation uint64) (sealed []uint64, err error) {
	if err := r.requireGeneration(ctx, generation); err != nil || !r.mustMove() {
		return nil, err
	}
	if err := r.awaitMove(ctx, generation); err != nil {
		return nil, err
	}
	return r.Sealer.SealAll(ctx)
}
