// Package backup copies a store to a file while it serves, and back into an empty store of either
// kind.
//
// Each partition is copied at one instant, so every server's records agree with each other. A restore
// checks the whole file before it writes anything. A job that was waiting may have run since the
// backup, so it is not sent again until its agent has been asked.
package backup

import (
	"cmp"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"

	"golang.org/x/sync/semaphore"
	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// A file is one line with the format's name and version, and then a gzip stream of
// recordv1.BackupEntry. The last entry is a MAC of the others, in the field named seal.
const (
	firstLine  = "yakgate-backup %d\n"
	format     = 1
	macPurpose = "backup"
	// batch is how many records or events are read, or committed, at once.
	batch = 256
)

// Config is what a Service needs. Store and Keys are required.
type Config struct {
	Store store.Store
	Keys  *keyring.Keyring
	// SpoolDirs are the folders in which a partition waits for the caller to read it, in order of preference.
	SpoolDirs []string
	Logger    *slog.Logger
}

// Service makes backups. It is safe for concurrent use.
type Service struct {
	config  Config
	running *semaphore.Weighted
}

// New returns a Service.
func New(c Config) *Service {
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	return &Service{config: c, running: semaphore.NewWeighted(BackupsAtOnce)}
}

// Write writes a backup of the store. It has no snapshot open while it writes to w, so a slow reader
// does not make the store grow.
func (s *Service) Write(ctx context.Context, by access.Principal, w io.Writer) error {
	if !s.running.TryAcquire(1) {
		return fault.New(fault.LimitExceeded,
			"this gateway is making %d backups already, which is the limit; wait for one to end", BackupsAtOnce,
		).After(time.Second)
	}
	defer s.running.Release(1)
	c := &s.config
	err := store.Update(store.WithReserve(ctx), c.Store, store.PartitionOf(by.TenantID), func(tx *store.Txn) error {
		audit.Append(tx, &apiv1.Event{Type: audit.BackupMade, TenantId: by.TenantID, Actor: by.Actor()})
		return nil
	})
	if errors.Is(err, store.ErrFull) {
		c.Logger.Error("making a backup without its audit event, because the store has used up its reserve",
			"actor", by.Actor(), "error", err)
	} else if err != nil {
		return err
	}
	return writeFile(ctx, c.Store, c.Keys, w, c.SpoolDirs...)
}

func writeFile(ctx context.Context, s store.Store, keys *keyring.Keyring, w io.Writer, spoolDirs ...string) error {
	if _, err := fmt.Fprintf(w, firstLine, format); err != nil {
		return err
	}
	spooled := &spool{dirs: spoolDirs, memoryLimit: BackupMemoryBytes}
	defer spooled.reset()
	zipped, _ := gzip.NewWriterLevel(spooled, gzip.BestSpeed) // the level is valid
	hash := sha256.New()
	pin := keys.Pin()
	put := func(e *recordv1.BackupEntry) error {
		_, err := protodelim.MarshalTo(io.MultiWriter(zipped, hash), e)
		return err
	}
	err := put(&recordv1.BackupEntry{Entry: &recordv1.BackupEntry_Header{
		Header: &recordv1.BackupHeader{
			StoreFormat: store.Format, Pin: pin[:], MadeAt: timestamppb.Now(), CredentialsGeneration: keys.Generation(),
		},
	}})
	for p := store.Partition(0); p < store.Partitions && err == nil; p++ {
		err = s.Snapshot(ctx, p, func(view store.View) error { return writePartition(ctx, p, view, put) })
		if err == nil {
			err = spooled.drain(w)
		}
	}
	if err == nil {
		err = put(&recordv1.BackupEntry{Entry: &recordv1.BackupEntry_Seal{Seal: keys.MAC(macPurpose, hash.Sum(nil))}})
	}
	if err == nil {
		err = zipped.Close()
	}
	if err != nil {
		return err
	}
	return spooled.drain(w)
}

func writePartition(
	ctx context.Context, p store.Partition, view store.View, put func(*recordv1.BackupEntry) error,
) error {
	events, log, err := view.Events(ctx, 0, batch)
	if err == nil {
		err = put(&recordv1.BackupEntry{Entry: &recordv1.BackupEntry_Partition{
			Partition: &recordv1.BackupPartition{Partition: uint32(p), Trimmed: log.Trimmed},
		}})
	}
	for ; err == nil && len(events) > 0; events, _, err = view.Events(ctx, events[len(events)-1].Seq, batch) {
		for _, e := range events {
			if err := put(&recordv1.BackupEntry{Entry: &recordv1.BackupEntry_Event{Event: e.Data}}); err != nil {
				return err
			}
		}
	}
	if err != nil {
		return err
	}
	for record, err := range store.AllOf(ctx, view, store.Range{Limit: batch}) {
		if err != nil {
			return err
		}
		if cluster.IsMemberKey(record.Key) {
			continue
		}
		entry := &recordv1.BackupRecord{Key: []byte(record.Key), Value: record.Value}
		if err := put(&recordv1.BackupEntry{Entry: &recordv1.BackupEntry_Record{Record: entry}}); err != nil {
			return err
		}
	}
	return nil
}
