// Package integrity finds damage in a gateway's store, and repairs it. Damage is a record or an event
// that does not match its checksum, or an index that does not match its records.
//
// A check changes nothing. A repair saves the damaged bytes before it removes them, and each of its
// commits is conditional, so other gateways may go on using a shared store meanwhile.
package integrity

import (
	"context"
	"errors"
	"strconv"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/checksum"
	"github.com/yakgate/yakgate/jobs/batch"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Checker checks and repairs one store.
type Checker struct {
	Store *checksum.Store
	Jobs  *engine.Service
	Keys  *keyring.Keyring
}

// Check reads the whole store. After each partition it sends the report so far.
func (c Checker) Check(ctx context.Context, send func(*apiv1.CheckStoreResponse) error) error {
	report := new(apiv1.StoreReport)
	for p := range store.Partition(store.Partitions) {
		if err := c.checkPartition(ctx, p, report); err != nil {
			return err
		}
		if err := send(&apiv1.CheckStoreResponse{Report: proto.CloneOf(report), Done: p == store.Partitions-1}); err != nil {
			return err
		}
	}
	return nil
}

func (c Checker) checkPartition(ctx context.Context, p store.Partition, report *apiv1.StoreReport) error {
	before := report.GetDamaged()
	err := c.verify(ctx, p, report, func(found []checksum.Finding) error {
		for _, f := range found {
			add(report, describe(f))
		}
		return nil
	})
	if err != nil {
		return err
	}
	found, err := c.inconsistencies(ctx, p)
	if errors.Is(err, store.ErrDamaged) && report.GetDamaged() > before {
		return nil // The indexes can be checked only once the damaged records have been set aside.
	}
	for _, i := range found {
		add(report, &apiv1.StoreDamage{Partition: uint32(p), Key: printable(i.Key), Problem: i.Problem})
	}
	return err
}

// verify checks the checksums of a partition, counts what it has read, and passes on what it finds.
func (c Checker) verify(
	ctx context.Context, p store.Partition, counts *apiv1.StoreReport, each func([]checksum.Finding) error,
) error {
	v := c.Store.Verify(p)
	for !v.Done() {
		found, err := v.Next(ctx)
		if err == nil && len(found) > 0 {
			err = each(found)
		}
		if err != nil {
			return err
		}
	}
	counts.Records += v.Records
	counts.Events += v.Events
	return nil
}

// inconsistencies checks the indexes of a partition at one instant.
func (c Checker) inconsistencies(ctx context.Context, p store.Partition) (found []store.Inconsistency, err error) {
	err = c.Store.Snapshot(ctx, p, func(v store.View) error {
		found, err = c.Jobs.Check(ctx, p, v)
		if err != nil {
			return err
		}
		for _, index := range []store.Index{fleet.Index(), batch.Index(c.Keys)} {
			more, err := index.Check(ctx, c.Store, p, v)
			if fault.Is(err, fault.InvalidSignature) {
				// A repair must not trust a forged record, and must not hide it either.
				more, err = []store.Inconsistency{{Key: index.Source, Problem: err.Error()}}, nil
			}
			if err != nil {
				return err
			}
			found = append(found, more...)
		}
		return nil
	})
	return found, err
}

func add(report *apiv1.StoreReport, d *apiv1.StoreDamage) {
	report.Damaged++
	if len(report.GetDamage()) < NamedDamage {
		report.Damage = append(report.Damage, d)
	}
}

func describe(f checksum.Finding) *apiv1.StoreDamage {
	problem := problemOf(f.Damage)
	if len(f.Stored) == 0 {
		problem = "its contents are gone"
	}
	return &apiv1.StoreDamage{Partition: uint32(f.Partition), Key: printable(f.Key), EventSeq: f.Seq, Problem: problem}
}

func problemOf(d checksum.Damage) string {
	if d.Correctable {
		return "one bit is wrong, which can be corrected"
	}
	return "it does not match its checksum"
}

// printable escapes a key as Go does, since a damaged one may hold any bytes.
func printable(key string) string {
	quoted := strconv.QuoteToASCII(key)
	return quoted[1 : len(quoted)-1]
}
