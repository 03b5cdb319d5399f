package store

import (
	"context"
	"errors"
	"maps"
	"slices"
)

// ErrDamaged is wrapped by the error of a read that found something other than what was written.
// Reading again does not help.
var ErrDamaged = errors.New("damaged")

// RepairAdvice is the remedy for ErrDamaged. Only the gateway's operator can apply it, whoever got the error.
const RepairAdvice = "the gateway's operator must stop it and run `yakgate repair`"

// CheckPage is how many records a check of the store reads at once. A record can be as large as a job's args.
const CheckPage = 32

// Inconsistency is a record that disagrees with others, or that others say should exist.
type Inconsistency struct {
	Key, Problem string
	// Repair removes the inconsistency. It returns ErrConflict if the records have changed meanwhile.
	Repair func(context.Context) error
	// Outcome says what Repair does.
	Outcome string
}

// Index describes records that have no value, and whose keys follow from other records in their partition.
type Index struct {
	// Source is the prefix of the records that are indexed.
	Source string
	// Prefixes are the ranges that hold the index's entries, and nothing else.
	Prefixes []string
	// Entries returns the keys that a source record must have in the index.
	Entries func(Record) ([]string, error)
}

// Check compares the index with its source, in a snapshot of one partition of s.
func (ix Index) Check(ctx context.Context, s Store, p Partition, v View) ([]Inconsistency, error) {
	wanted := map[string]Check{} // by the entry's key, the source record that needs the entry
	for r, err := range AllOf(ctx, v, Range{Prefix: ix.Source, Limit: CheckPage}) {
		if err != nil {
			return nil, err
		}
		keys, err := ix.Entries(r)
		if err != nil {
			return nil, err
		}
		for _, key := range keys {
			wanted[key] = Check{r.Key, r.Version}
		}
	}
	var found []Inconsistency
	for _, prefix := range ix.Prefixes {
		for r, err := range AllOf(ctx, v, Range{Prefix: prefix, Limit: CheckPage}) {
			if err != nil {
				return nil, err
			}
			if _, ok := wanted[r.Key]; !ok {
				found = append(found, Inconsistency{
					Key: r.Key, Problem: "no record calls for this index entry", Outcome: "deleted",
					Repair: WriteIf(s, p, Check{r.Key, r.Version}, Write{Key: r.Key, Delete: true}),
				})
			}
			delete(wanted, r.Key)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(wanted)) {
		found = append(found, Inconsistency{
			Key: key, Problem: "this index entry is missing", Outcome: "written again",
			Repair: WriteIf(s, p, wanted[key], Write{Key: key}),
		})
	}
	return found, nil
}

// WriteIf returns a repair that makes some writes, if one record still has the version that was read.
func WriteIf(s Store, p Partition, unchanged Check, writes ...Write) func(context.Context) error {
	return func(ctx context.Context) error {
		return s.Commit(ctx, Commit{ID: NewVersion(), Partition: p, Checks: []Check{unchanged}, Writes: writes})
	}
}
