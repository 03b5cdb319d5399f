// Package datadir opens what a gateway keeps: it locks the data folder, opens the store, and
// checks that the store belongs to the folder's credentials.
package datadir

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/gateway/internal/backup"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/checksum"
	"github.com/yakgate/yakgate/internal/store/redisstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

// Dir is the path of a data folder.
type Dir string

// HasCredentials reports whether the folder has the gateway's keys.
func (d Dir) HasCredentials() bool {
	_, err := os.Stat(filepath.Join(string(d), "credentials"))
	return !errors.Is(err, fs.ErrNotExist)
}

// ProfileFile returns the path of the owner's profile.
func (d Dir) ProfileFile() string { return filepath.Join(string(d), "admin.json") }

// HasServed reports whether a gateway has started in the folder before. Each start leaves ca.pem.
func (d Dir) HasServed() bool {
	_, err := os.Stat(d.CAFile())
	return err == nil
}

// CAFile returns the path of the copy of the root certificate that a gateway keeps for other tools.
func (d Dir) CAFile() string { return filepath.Join(string(d), "ca.pem") }

// Lock keeps other processes out of the folder, whichever store they use. The lock is an
// empty bbolt database, because bbolt has a file lock for every platform.
func (d Dir) Lock() (unlock func() error, err error) {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return nil, fault.New(fault.Unavailable, "cannot create the data folder: %w; choose another with --data-dir", err)
	}
	db, err := bbolt.Open(filepath.Join(string(d), "lock"), 0o600, &bbolt.Options{Timeout: time.Millisecond})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fault.New(fault.Conflict,
			"another yakgate process is using the data folder %s; stop it first (each gateway needs a folder of its own)", string(d))
	}
	if err != nil {
		return nil, fault.New(fault.Unavailable, "cannot lock the data folder %s: %w; it must be writable, on a disk with room", string(d), err)
	}
	return db.Close, nil
}

// ownerKey is the key of the record that holds the pin of the credentials that made the store.
const ownerKey = "meta/owner"

// StoreFile returns the path of the embedded store.
func (d Dir) StoreFile() string { return filepath.Join(string(d), "store.db") }

// MovedStoreFile returns the path that the embedded store has after a move to Redis.
func (d Dir) MovedStoreFile() string { return d.StoreFile() + ".moved" }

// Redis has the fields of gateway.Redis. An empty URL means the embedded store.
type Redis struct{ URL, Durability, CAFile, CertFile, KeyFile string }

// OpenStore opens Redis, or else the folder's embedded store. A store of an older format can only be
// read until Claim has upgraded it.
func (d Dir) OpenStore(ctx context.Context, r Redis, log *slog.Logger) (*checksum.Store, error) {
	// A crash during the very first start can also leave an empty file, but nothing is lost then.
	if info, err := os.Stat(d.StoreFile()); r.URL == "" && err == nil && info.Size() == 0 && d.HasServed() {
		return nil, fault.New(fault.WrongState,
			"the store %s has lost all its contents; restore a backup, or remove the file to start with an empty store",
			d.StoreFile())
	}
	return d.open(ctx, r, log)
}

func (d Dir) open(ctx context.Context, r Redis, log *slog.Logger) (*checksum.Store, error) {
	backend, err := d.openBackend(ctx, r, log)
	if err != nil {
		return nil, err
	}
	s, err := WithChecksums(ctx, backend)
	if err != nil {
		_ = backend.Close() // The first error is the one to report.
		return nil, err
	}
	return s, nil
}

// WithChecksums returns the store that a gateway keeps in a backend.
func WithChecksums(ctx context.Context, backend store.Backend) (*checksum.Store, error) {
	lost, err := proto.Marshal(&apiv1.Event{Type: audit.EventLost, Actor: audit.ByGateway})
	if err != nil {
		return nil, err
	}
	return checksum.Open(ctx, backend, lost)
}

// OpenEmpty is OpenStore for a store that is to be filled. It upgrades a store that no gateway has used.
func (d Dir) OpenEmpty(ctx context.Context, r Redis, log *slog.Logger) (*checksum.Store, error) {
	s, err := d.open(ctx, r, log)
	if err != nil {
		return nil, err
	}
	used, err := s.Scan(ctx, store.System, store.Range{Limit: 1})
	if err == nil && len(used) == 0 {
		err = s.Upgrade(ctx)
	}
	if err != nil {
		_ = s.Close() // The first error is the one to report.
		return nil, err
	}
	return s, nil
}

func (d Dir) openBackend(ctx context.Context, r Redis, log *slog.Logger) (store.Backend, error) {
	if r.URL == "" {
		if _, err := os.Stat(d.MovedStoreFile()); err == nil {
			return nil, fault.New(fault.WrongState,
				"this folder's store has moved to Redis, so name that with --store; to have an embedded store here again, first remove %s", d.MovedStoreFile())
		}
		return boltstore.Open(d.StoreFile())
	}
	durability, err := redisstore.ParseDurability(r.Durability)
	if err != nil {
		return nil, err
	}
	return redisstore.Open(ctx, redisstore.Options{
		URL: r.URL, Durability: durability, CAFile: r.CAFile, CertFile: r.CertFile, KeyFile: r.KeyFile, Logger: log,
	})
}

var errOtherCredentials = fault.New(fault.Conflict,
	"the store belongs to other credentials; copy the first gateway's credentials/ folder into this data folder, or give this gateway a store of its own")

// CheckOwner refuses a store that belongs to other credentials, or whose restore is unfinished.
// It reports whether the store has an owner yet. With a nil pin it refuses any store that has one.
func CheckOwner(ctx context.Context, s store.Store, pin *signing.Pin) (owned bool, err error) {
	records, err := s.Get(ctx, store.System, ownerKey)
	if err != nil {
		return false, err
	}
	owned = records[0].Version != 0
	if owned && (pin == nil || string(records[0].Value) != string(pin[:])) {
		return true, errOtherCredentials
	}
	return owned, backup.CheckFinished(ctx, s)
}

// Claim readies a store for a gateway of this installation. It upgrades a store of an older format.
// It marks a new store as this installation's, and reports whether it was new.
func Claim(ctx context.Context, s *checksum.Store, pin signing.Pin, log *slog.Logger) (fresh bool, err error) {
	owned, err := CheckOwner(ctx, s, &pin)
	if err != nil {
		return false, err
	}
	if err := upgrade(ctx, s, log); owned || err != nil {
		return false, err
	}
	err = s.Commit(ctx, store.Commit{
		ID: store.NewVersion(), Partition: store.System,
		Checks: []store.Check{{Key: ownerKey}}, Writes: []store.Write{{Key: ownerKey, Value: pin[:]}},
	})
	if errors.Is(err, store.ErrConflict) { // another gateway started at the same moment
		_, err = CheckOwner(ctx, s, &pin)
	}
	return true, err
}
