// Package storetest is the conformance suite of store.Store: what it checks is
// what the rest of the gateway may rely on, whichever store is in use.
package storetest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/yakgate/yakgate/internal/store"
)

// part is where the cases that need only one partition work.
const part store.Partition = 5

// Run runs the suite. Each call of open must give a store that is empty. The
// suite closes it.
func Run(t *testing.T, open func(*testing.T) store.Store) {
	for name, test := range map[string]func(*testing.T, store.Store){
		"records hold any bytes":                     recordsHoldAnyBytes,
		"partitions are separate":                    partitionsAreSeparate,
		"a failed check changes nothing":             failedCheckChangesNothing,
		"a commit that is sent again applies once":   resentCommitAppliesOnce,
		"a bad commit is refused whole":              badCommitIsRefused,
		"a commit may be large":                      commitMayBeLarge,
		"scans agree with a sorted map":              scansAgreeWithModel,
		"a read stops at its bytes":                  readsStopAtTheirBytes,
		"the log counts without gaps":                logCountsWithoutGaps,
		"a snapshot stands still while commits pass": snapshotStandsStill,
		"hints reach their own subscribers":          hintsReachSubscribers,
		"one of many racing creators wins":           oneCreatorWins,
		"concurrent commits are linearizable":        func(t *testing.T, s store.Store) { Linearizable(t, nil, s) },
		"calls fail once it is closed or cancelled":  callsFailWhenEnded,
	} {
		t.Run(name, func(t *testing.T) {
			s := open(t)
			t.Cleanup(func() { must(t, s.Close()) })
			test(t, s)
		})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// commit applies c to part under a new ID.
func commit(t *testing.T, s store.Store, c store.Commit) store.Version {
	t.Helper()
	c.ID, c.Partition = store.NewVersion(), part
	must(t, s.Commit(t.Context(), c))
	return c.ID
}

func put(key, value string) []store.Write { return []store.Write{{Key: key, Value: []byte(value)}} }

func events(texts ...string) (data [][]byte) {
	for _, text := range texts {
		data = append(data, []byte(text))
	}
	return data
}

func sameRecords(a, b []store.Record) bool {
	return slices.EqualFunc(a, b, func(a, b store.Record) bool {
		return a.Key == b.Key && a.Version == b.Version && bytes.Equal(a.Value, b.Value)
	})
}

func wantRecord(t *testing.T, s store.Store, key, value string, version store.Version) {
	t.Helper()
	got, err := s.Get(t.Context(), part, key)
	must(t, err)
	if !sameRecords(got, []store.Record{{Key: key, Value: []byte(value), Version: version}}) {
		t.Fatalf("%.40q is %.40q at version %x, want %.40q at %x", key, got[0].Value, got[0].Version, value, version)
	}
}

// wantLog checks a page of the log, whose events are spelled "seq=data".
func wantLog(t *testing.T, s store.Store, after uint64, limit int, bounds store.Log, want ...string) {
	t.Helper()
	page, log, err := s.Events(t.Context(), part, after, limit)
	must(t, err)
	var got []string
	for _, e := range page {
		got = append(got, fmt.Sprintf("%d=%s", e.Seq, e.Data))
	}
	if log != bounds || !slices.Equal(got, want) {
		t.Fatalf("after %d the log has %q within %+v, want %q within %+v", after, got, log, want, bounds)
	}
}

func wantConflict(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, store.ErrConflict) {
		t.Fatalf("got %v, want a conflict", err)
	}
}
