package maintenance

import (
	"context"
	"io"
	"os"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/gateway/internal/backup"
	"github.com/yakgate/yakgate/gateway/internal/datadir"
	"github.com/yakgate/yakgate/gateway/internal/rekeyrules"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs/batch"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Restore fills the configured store, which must be empty, from a backup. With
// hold, jobs that were waiting and never ran wait for an operator, as do batches.
func Restore(ctx context.Context, c gateway.Config, r io.Reader, hold bool) (*apiv1.RestoreReport, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	dir := datadir.Dir(c.DataDir)
	if !dir.HasCredentials() {
		return nil, fault.New(fault.WrongState, "%s has no credentials/ folder; copy there the one that was saved with the backup", c.DataDir)
	}
	keys, err := keyring.Open(c.DataDir, nil)
	if err != nil {
		return nil, err
	}
	unlock, err := dir.Lock()
	if err != nil {
		return nil, err
	}
	defer unlock() //nolint:errcheck // the lock holds no data

	// The backup is read twice, to check it and then to load it. r may be a pipe or may change.
	checked, err := os.CreateTemp(c.DataDir, "restore-*")
	if err != nil {
		return nil, err
	}
	defer os.Remove(checked.Name())
	defer checked.Close()
	if _, err := io.Copy(checked, r); err != nil {
		return nil, fault.New(fault.Unavailable, "cannot copy the backup into the data folder: %w", err)
	}
	whole := func() io.Reader { return io.NewSectionReader(checked, 0, 1<<62) }
	if err := backup.Check(whole(), keys); err != nil {
		return nil, err
	}

	s, err := dir.OpenEmpty(ctx, datadir.Redis(c.Redis), c.Logger)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	queue, err := newEngine(c, s, keys)
	if err != nil {
		return nil, err
	}
	tenants := access.New(s, keys)
	defer tenants.Close()
	return backup.Restore(ctx, whole(), backup.Target{
		Store: s, Keys: keys, Jobs: queue, TenantID: tenants.DefaultTenant(), Hold: hold,
		NewMover:     rekeyrules.NewMover,
		PauseBatches: batch.New(batch.Config{Store: s, Keys: keys}).PauseAll,
		VoidTokens:   func(ctx context.Context) (int, error) { return issuer.VoidTokens(ctx, s, keys) },
	})
}
