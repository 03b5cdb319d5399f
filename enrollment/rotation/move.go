package rotation

import (
	"context"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/rekey"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Run moves the records of this gateway's partitions to the new keys whenever a rotation is activated, until ctx ends.
// It fails if this gateway's credentials have become too old for the store.
func (r *Rotator) Run(ctx context.Context) error {
	workers, ctx := errgroup.WithContext(ctx)
	workers.Go(func() error { return r.watchCredentials(ctx) })
	workers.Go(func() error {
		return r.Cluster.RunWorker(ctx, cluster.Worker{Name: "rekey", Interval: RekeyInterval, Round: r.round})
	})
	return workers.Wait()
}

// mustMove reports whether records have to move before the next phase.
func (r *Rotator) mustMove() bool {
	return r.Keys.Phase() == keyring.Activated && r.Keys.RotatesSecret()
}

func (r *Rotator) round(ctx context.Context, l *cluster.Lease) error {
	generation := r.Keys.Generation()
	if !r.mustMove() {
		return nil
	}
	o, err := r.step(ctx, l.Partition, generation)
	if err == nil && !o.Done {
		l.RunAgain(o.Wait)
	}
	return err
}

// step takes one step in a partition. While some gateway has another generation it only waits, because that gateway
// still writes under the old keys. Advance names the gateway.
func (r *Rotator) step(ctx context.Context, p store.Partition, generation uint64) (rekey.Outcome, error) {
	r.stepping.Lock()
	defer r.stepping.Unlock()
	if r.moved[p] == generation {
		return rekey.Outcome{Done: true}, nil
	}
	for _, g := range r.Cluster.Gateways() {
		if g.GetCredentialsGeneration() != generation {
			return rekey.Outcome{Wait: RekeyInterval}, nil
		}
	}
	if r.moving != generation {
		if err := r.requireGeneration(ctx, generation); err != nil {
			return rekey.Outcome{}, err
		}
		r.moving = generation
	}
	o, err := r.Mover.Step(ctx, p, generation)
	if err == nil && o.Done {
		r.moved[p] = generation
	}
	return o, err
}

// awaitMove helps with moving the records for up to RetireWait, and refuses if some partition is not done by then. It
// takes each partition's progress from the store, which a failover may have set back.
func (r *Rotator) awaitMove(ctx context.Context, generation uint64) error {
	r.stepping.Lock()
	clear(r.moved[:])
	r.stepping.Unlock()
	for deadline := time.Now().Add(RetireWait); ; {
		var left []store.Partition
		wait := RekeyInterval
		for p := range store.Partition(store.Partitions) {
			o, err := r.step(ctx, p, generation)
			if err != nil {
				return err
			}
			if !o.Done {
				left = append(left, p)
				wait = min(wait, o.Wait)
			}
		}
		if len(left) == 0 {
			return nil
		}
		if time.Now().Add(wait).After(deadline) {
			return r.notMoved(ctx, generation, left)
		}
		if err := backoff.Sleep(ctx, wait); err != nil {
			return err
		}
	}
}

// notMoved returns the refusal for a store in which some partitions are not done.
func (r *Rotator) notMoved(ctx context.Context, generation uint64, left []store.Partition) error {
	ctx, cancel := context.WithTimeout(ctx, RetireCount)
	defer cancel()
	records := 0
	for _, p := range left {
		n, err := r.Mover.Count(ctx, p, generation)
		if err != nil {
			return err
		}
		records += n
	}
	return fault.Retry(fault.WrongState, "at least %d records are still under the old keys, and %d of the store's %d "+
		"partitions are not yet checked to their end; the gateways are working on that, so try again later",
		records, len(left), store.Partitions,
	).With("records_left", strconv.Itoa(records)).With("partitions_left", strconv.Itoa(len(left)))
}
