package maintenance

import (
	"context"
	"os"

	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/gateway/internal/backup"
	"github.com/yakgate/yakgate/gateway/internal/datadir"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Migrate moves a stopped gateway's embedded store into the configured Redis, which
// must be empty. Unlike a backup and a restore, it loses nothing that happens before the stop.
func Migrate(ctx context.Context, c gateway.Config) (*apiv1.RestoreReport, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	dir := datadir.Dir(c.DataDir)
	if c.Redis.URL == "" {
		return nil, fault.Field("--store", "is required: it is the URL of the Redis to move to")
	}
	if _, err := os.Stat(dir.StoreFile()); err != nil {
		return nil, fault.New(fault.WrongState, "there is no embedded store to move (%w); name the folder of a gateway that has one, with --data-dir", err)
	}
	unlock, err := dir.Lock()
	if err != nil {
		return nil, err
	}
	defer unlock() //nolint:errcheck // the lock holds no data
	report, err := copyEmbedded(ctx, c)
	if err != nil {
		return nil, err
	}
	// A gateway that served the old store would miss all that happens from now on.
	if err := os.Rename(dir.StoreFile(), dir.MovedStoreFile()); err != nil {
		return nil, fault.New(fault.Unavailable, "the store is in Redis now, and the old file could not be renamed (%w); never serve it again", err)
	}
	return report, nil
}

func copyEmbedded(ctx context.Context, c gateway.Config) (*apiv1.RestoreReport, error) {
	dir := datadir.Dir(c.DataDir)
	keys, err := keyring.Open(c.DataDir, nil)
	if err != nil {
		return nil, err
	}
	file, err := boltstore.Open(dir.StoreFile())
	if err != nil {
		return nil, err
	}
	defer file.Close()
	from, err := datadir.WithChecksums(ctx, file)
	if err != nil {
		return nil, err
	}
	pin := keys.Pin()
	if _, err := datadir.CheckOwner(ctx, from, &pin); err != nil {
		return nil, err
	}
	to, err := dir.OpenEmpty(ctx, datadir.Redis(c.Redis), c.Logger)
	if err != nil {
		return nil, err
	}
	defer to.Close()
	return backup.Copy(ctx, from, to, keys)
}
