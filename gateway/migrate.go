package gateway

import (
	"context"
	"os"

	"github.com/yakgate/yakgate/gateway/internal/backup"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Migrate moves a stopped gateway's embedded store into the configured Redis, which
// must be empty. A backup would lack what happened between it and the stop.
func Migrate(ctx context.Context, c Config) (*apiv1.RestoreReport, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	if c.Store == "" {
		return nil, fault.Field("--store", "is required: it is the URL of the Redis to move to")
	}
	if _, err := os.Stat(c.storeFile()); err != nil {
		return nil, fault.New(fault.WrongState, "there is no embedded store to move (%w); name the folder of a gateway that has one, with --data-dir", err)
	}
	unlock, err := c.lockDataDir()
	if err != nil {
		return nil, err
	}
	defer unlock() //nolint:errcheck // the lock holds no data
	report, err := c.copyEmbedded(ctx)
	if err != nil {
		return nil, err
	}
	// A gateway that served the old store would miss all that happens from now on.
	if err := os.Rename(c.storeFile(), c.movedStoreFile()); err != nil {
		return nil, fault.New(fault.Unavailable, "the store is in Redis now, and the old file could not be put aside (%w); never serve it again", err)
	}
	return report, nil
}

func (c *Config) copyEmbedded(ctx context.Context) (*apiv1.RestoreReport, error) {
	keys, err := keyring.Open(c.DataDir, nil)
	if err != nil {
		return nil, err
	}
	from, err := boltstore.Open(c.storeFile())
	if err != nil {
		return nil, err
	}
	defer from.Close()
	pin := keys.Pin()
	if _, err := checkOwner(ctx, from, &pin); err != nil {
		return nil, err
	}
	to, err := c.openStore(ctx)
	if err != nil {
		return nil, err
	}
	defer to.Close()
	return backup.Copy(ctx, from, to, keys)
}
