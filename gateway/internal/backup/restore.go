package backup

import (
	"context"
	"fmt"
	"io"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/internal/store/rekey"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// unfinishedKey exists in the system partition from a restore's first write to its last. While it
// exists, the store may hold jobs that would run a second time.
const unfinishedKey = "meta/restoring"

// Target is the store that a backup goes into, with no gateway running on it.
type Target struct {
	Store store.Store
	Keys  *keyring.Keyring
	Jobs  *engine.Service
	// NewMover returns what moves the records of a backup from before a rotation to the active keys.
	NewMover func(store.Store, *keyring.Keyring) *rekey.Mover
	// VoidTokens revokes the open tokens, because the store has lost how often they were used since
	// the backup.
	VoidTokens func(context.Context) (int, error)
	// TenantID is the tenant whose events show the restore.
	TenantID string
	// Hold keeps jobs that never ran for an operator's decision.
	Hold bool
	// PauseBatches is called if Hold is set, so that waves which have no jobs yet wait for an operator
	// too.
	PauseBatches func(ctx context.Context, reason string) error
}

// CheckFinished refuses a store in which a restore was cut short.
func CheckFinished(ctx context.Context, s store.Store) error {
	records, err := s.Get(ctx, store.System, unfinishedKey)
	if err == nil && records[0].Version != 0 {
		err = fault.New(fault.WrongState,
			"a restore into this store is under way or was cut short; if it was, empty the store and restore again")
	}
	return err
}

// Check reads a whole backup, and refuses one that cannot be restored.
func Check(file io.Reader, keys *keyring.Keyring) error {
	return read(file, keys, func(*recordv1.BackupEntry) error { return nil })
}

// Restore fills an empty store from a backup that has passed Check.
func Restore(ctx context.Context, file io.Reader, to Target) (*apiv1.RestoreReport, error) {
	return fill(ctx, file, to, rekeyAndFinish)
}

// Copy fills an empty store from one that no gateway is using, or will use again. The copy lacks
// nothing, so its jobs need no check with their agents, and its tokens stay valid.
func Copy(ctx context.Context, from, to store.Store, keys *keyring.Keyring) (*apiv1.RestoreReport, error) {
	r, w := io.Pipe()
	var writer sync.WaitGroup
	defer writer.Wait()
	defer r.Close()
	writer.Go(func() { w.CloseWithError(writeFile(ctx, from, keys, w, os.TempDir())) })
	finish := func(context.Context, Target, *apiv1.RestoreReport) error { return nil }
	return fill(ctx, r, Target{Store: to, Keys: keys}, finish)
}

// fill keeps gateways off the store until the file is loaded and finish has run.
func fill(
	ctx context.Context, file io.Reader, to Target, finish func(context.Context, Target, *apiv1.RestoreReport) error,
) (*apiv1.RestoreReport, error) {
	if err := checkEmpty(ctx, to.Store); err != nil {
		return nil, err
	}
	err := to.Store.Commit(ctx, store.Commit{
		ID: store.NewVersion(), Partition: store.System,
		Checks: []store.Check{{Key: unfinishedKey}}, Writes: []store.Write{{Key: unfinishedKey}},
	})
	if err != nil {
		return nil, err
	}
	report, err := load(ctx, file, to)
	if err == nil {
		err = finish(ctx, to, report)
	}
	if err == nil {
		err = store.Update(ctx, to.Store, store.System, func(tx *store.Txn) error {
			tx.Delete(unfinishedKey)
			return nil
		})
	}
	if err != nil {
		return nil, fmt.Errorf(
			"%w. The store is half restored, and no gateway will serve it: empty it and restore again", err)
	}
	return report, nil
}

func checkEmpty(ctx context.Context, s store.Store) error {
	for p := range store.Partition(store.Partitions) {
		records, err := s.Scan(ctx, p, store.Range{Limit: 1})
		if err != nil {
			return err
		}
		_, log, err := s.Events(ctx, p, 0, 1)
		if err != nil {
			return err
		}
		if len(records) > 0 || log.Head > 0 {
			return fault.New(fault.WrongState,
				"the store is not empty, and a restore never overwrites; "+
					"move the data folder's store.db aside, or name an empty Redis or another ?prefix= with --store")
		}
	}
	return nil
}

func load(ctx context.Context, file io.Reader, to Target) (*apiv1.RestoreReport, error) {
	const bytesPerCommit = 4 << 20
	report := new(apiv1.RestoreReport)
	var pending store.Commit
	bytes := 0
	flush := func() error {
		c := pending
		c.ID = store.NewVersion()
		pending = store.Commit{Partition: c.Partition}
		bytes = 0
		return to.Store.Commit(ctx, c)
	}
	err := read(file, to.Keys, func(entry *recordv1.BackupEntry) error {
		switch e := entry.GetEntry().(type) {
		case *recordv1.BackupEntry_Header:
			report.BackupMadeAt = e.Header.GetMadeAt()
			report.CredentialsGeneration = e.Header.GetCredentialsGeneration()
		case *recordv1.BackupEntry_Partition:
			if err := flush(); err != nil {
				return err
			}
			pending = store.Commit{Partition: store.Partition(e.Partition.GetPartition()), TrimThrough: e.Partition.GetTrimmed()}
		case *recordv1.BackupEntry_Record:
			report.Records++
			pending.Writes = append(pending.Writes, store.Write{Key: string(e.Record.GetKey()), Value: e.Record.GetValue()})
		case *recordv1.BackupEntry_Event:
			report.Events++
			pending.Events = append(pending.Events, e.Event)
		}
		bytes += len(entry.GetEvent()) + len(entry.GetRecord().GetValue())
		if bytes > bytesPerCommit || len(pending.Writes)+len(pending.Events) >= batch {
			return flush()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return report, flush()
}

// finishRestore guards against what happened after the backup was made, and warns of what it cannot
// guard against.
func finishRestore(ctx context.Context, to Target, report *apiv1.RestoreReport) error {
	madeAt := report.GetBackupMadeAt().AsTime()
	marked, err := to.Jobs.MarkRestored(ctx, madeAt, to.Hold)
	if err == nil && to.Hold {
		err = to.PauseBatches(ctx, "it was restored from a backup, and the restore asked for a hold")
	}
	if err != nil {
		return err
	}
	voided, err := to.VoidTokens(ctx)
	if err != nil {
		return err
	}
	since := madeAt.Format(time.RFC3339)
	report.JobsInDoubt = uint32(marked)
	report.TokensVoided = uint32(voided)
	report.Warnings = []string{
		"Agents and API keys that were revoked after " + since + " work again: revoke them again. The audit folder lists them.",
		"Jobs and batches that were cancelled after " + since + " are waiting again; --hold keeps them for a decision.",
		"Agents that enrolled after " + since + " are refused, and each shows as an AGENT_UNRECOGNISED event: enrol them again.",
	}
	return store.Update(ctx, to.Store, store.PartitionOf(to.TenantID), func(tx *store.Txn) error {
		audit.Append(tx, &apiv1.Event{
			Type: audit.StoreRestored, TenantId: to.TenantID, Actor: audit.ByGateway,
			Details: map[string]string{
				"backup_made_at": since, "jobs_in_doubt": strconv.Itoa(marked), "tokens_voided": strconv.Itoa(voided),
			},
		})
		return nil
	})
}
