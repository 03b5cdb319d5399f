package rotation

import (
	"context"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// minimumKey is the key of the recordv1.MinimumGeneration, in the system partition.
const minimumKey = "rotation/minimum-generation"

// CheckCredentials refuses credentials that a rotation has left behind. A gateway with such credentials would write
// records that the others refuse, and take their records for forgeries.
func CheckCredentials(ctx context.Context, s store.Store, keys *keyring.Keyring) error {
	minimum := new(recordv1.MinimumGeneration)
	if _, err := store.Load(ctx, s, store.System, minimumKey, minimum); err != nil {
		return err
	}
	if keys.Generation() < minimum.GetGeneration() {
		_, _ = keys.Reload() // The file may be newer. If it cannot be loaded, the remedy below applies too.
	}
	if keys.Generation() < minimum.GetGeneration() {
		return fault.New(fault.WrongState, "this gateway has generation %d of the credentials, and the store needs %d "+
			"or later; copy the newest credentials/ folder from another gateway", keys.Generation(), minimum.GetGeneration())
	}
	return nil
}

// watchCredentials returns an error, which stops the gateway, if a rotation went on while the other gateways took this
// one for dead. It returns nil when ctx ends.
func (r *Rotator) watchCredentials(ctx context.Context) error {
	for ctx.Err() == nil {
		// Changed also fires when the store recovers, so a read that fails needs no retry of its own.
		changed := r.Cluster.Changed()
		if err := CheckCredentials(ctx, r.Store, r.Keys); fault.Is(err, fault.WrongState) {
			return err
		}
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
	return nil
}

// requireGeneration refuses unless every live gateway has a generation. From then on, no gateway starts with an older
// one.
func (r *Rotator) requireGeneration(ctx context.Context, generation uint64) error {
	if err := r.checkGateways(ctx, generation); err != nil {
		return err
	}
	err := store.Update(ctx, r.Store, store.System, func(tx *store.Txn) error {
		minimum := new(recordv1.MinimumGeneration)
		if _, err := tx.Load(ctx, minimumKey, minimum); err != nil || minimum.GetGeneration() >= generation {
			return err
		}
		tx.Save(minimumKey, &recordv1.MinimumGeneration{Generation: generation})
		return nil
	})
	if err != nil {
		return err
	}
	return r.checkGateways(ctx, generation) // A gateway may have joined before the record was stored.
}

func (r *Rotator) checkGateways(ctx context.Context, generation uint64) error {
	if err := r.Cluster.Refresh(ctx); err != nil {
		return err
	}
	for _, g := range r.Cluster.Gateways() {
		if has := g.GetCredentialsGeneration(); has != generation {
			return fault.Retry(fault.WrongState,
				"gateway %s has generation %d of the credentials, and this one has %d; "+
					"copy the newer credentials/ folder to every gateway, which loads it within seconds, and try again",
				g.GetId(), has, generation)
		}
	}
	return nil
}
