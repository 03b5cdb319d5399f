package maintenance

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/gateway/internal/datadir"
	"github.com/yakgate/yakgate/gateway/internal/integrity"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/checksum"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Repair corrects or sets aside the damage in a stopped gateway's store. It keeps what was damaged in
// a new folder under damaged/ in the data folder. It changes nothing in a store that has no damage.
func Repair(ctx context.Context, c gateway.Config) (*apiv1.StoreReport, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	keys, err := keyring.Open(c.DataDir, nil)
	if err != nil {
		return nil, err
	}
	dir := datadir.Dir(c.DataDir)
	unlock, err := dir.Lock()
	if err != nil {
		return nil, err
	}
	defer unlock() //nolint:errcheck // the lock holds no data
	if _, err := os.Stat(dir.StoreFile()); c.Redis.URL == "" && err != nil {
		return nil, fault.New(fault.WrongState,
			"there is no embedded store to repair (%w); name its folder with --data-dir, or a Redis with --store", err)
	}
	savedIn := filepath.Join(c.DataDir, "damaged", time.Now().UTC().Format("20060102T150405.000Z"))
	r := repair{config: c, keys: keys, savedIn: savedIn}
	ctx = store.WithReserve(ctx)
	s, err := dir.OpenStore(ctx, datadir.Redis(c.Redis), c.Logger)
	if errors.Is(err, store.ErrDamaged) && c.Redis.URL == "" {
		return r.rebuildFile(ctx)
	}
	if err != nil {
		return nil, err
	}
	defer s.Close()
	return r.repairStore(ctx, s, nil)
}

type repair struct {
	config  gateway.Config
	keys    *keyring.Keyring
	savedIn string
}

// rebuildFile repairs an embedded store that does not open. The old file stays in place until a copy
// has been repaired whole, so a crash leaves nothing half done.
func (r repair) rebuildFile(ctx context.Context) (*apiv1.StoreReport, error) {
	path := datadir.Dir(r.config.DataDir).StoreFile()
	rebuilt := path + ".rebuilt"
	if err := os.Remove(rebuilt); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	defer os.Remove(rebuilt)
	file, err := boltstore.Open(rebuilt)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	problems, err := boltstore.Salvage(ctx, path, file)
	if err != nil {
		return nil, err
	}
	s, err := datadir.WithChecksums(ctx, file)
	if err != nil {
		return nil, err
	}
	report, err := r.repairStore(ctx, s, problems)
	if err != nil {
		return nil, err
	}
	err = errors.Join(file.Close(), os.MkdirAll(r.savedIn, 0o700))
	if err == nil {
		err = os.Link(path, filepath.Join(r.savedIn, filepath.Base(path)))
	}
	if err == nil {
		err = os.Rename(rebuilt, path)
	}
	if err != nil {
		return nil, fault.New(fault.Unavailable, "cannot put the repaired store in place of %s: %w", path, err)
	}
	return report, nil
}

// repairStore repairs the records and the indexes. fileProblems is what was wrong with the file that s was copied from.
func (r repair) repairStore(ctx context.Context, s *checksum.Store, fileProblems []string) (*apiv1.StoreReport, error) {
	if s.Outdated() {
		return nil, fault.New(fault.WrongState,
			"the store has format 1, which keeps no checksums; start a gateway on it once, which upgrades it")
	}
	// If the record of the owner is the damage, the next start writes it again.
	pin := r.keys.Pin()
	if _, err := datadir.CheckOwner(ctx, s, &pin); err != nil && !errors.Is(err, store.ErrDamaged) {
		return nil, err
	}
	checker, err := newChecker(r.config, s, r.keys)
	if err != nil {
		return nil, err
	}
	report, err := checker.Repair(ctx, r.save)
	if err != nil {
		return nil, err
	}
	for _, problem := range fileProblems {
		report.Damaged++
		report.Damage = append(report.Damage, &apiv1.StoreDamage{Problem: problem, Outcome: "copied to a new file"})
	}
	if len(fileProblems) > 0 {
		report.Warnings = append(report.Warnings, "The file's structure was damaged, which can lose records or their latest "+
			"changes without leaving their names. Restore a backup, or compare the agents, keys and revocations with the "+
			"audit log. If the key in admin.json is refused, remove that file and restart the gateway.")
	}
	if report.GetDamaged() == 0 {
		return report, nil
	}
	if _, err := os.Stat(r.savedIn); err == nil || len(fileProblems) > 0 {
		report.SavedIn = r.savedIn
	}
	tenants := access.New(s, r.keys)
	defer tenants.Close()
	return report, checker.Record(ctx, tenants.DefaultTenant(), report)
}

// save appends damaged records and events to a file, one JSON object on each line.
func (r repair) save(found []checksum.Finding) error {
	type line struct {
		Partition store.Partition `json:"partition"`
		Key       []byte          `json:"key,omitempty"`
		EventSeq  uint64          `json:"event_seq,omitempty"`
		Stored    []byte          `json:"stored"`
	}
	cannot := func(err error) error {
		return fault.New(fault.Unavailable, "cannot save the damaged records in %s: %w; make room there", r.savedIn, err)
	}
	if err := os.MkdirAll(r.savedIn, 0o700); err != nil {
		return cannot(err)
	}
	file, err := os.OpenFile(filepath.Join(r.savedIn, "records.jsonl"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return cannot(err)
	}
	lines := json.NewEncoder(file)
	for _, f := range found {
		err = errors.Join(err, lines.Encode(line{f.Partition, []byte(f.Key), f.Seq, f.Stored}))
	}
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return cannot(err)
	}
	return nil
}

func newChecker(c gateway.Config, s *checksum.Store, keys *keyring.Keyring) (integrity.Checker, error) {
	jobs, err := newEngine(c, s, keys)
	return integrity.Checker{Store: s, Jobs: jobs, Keys: keys}, err
}

// newEngine returns a job engine that does no background work.
func newEngine(c gateway.Config, s store.Store, keys *keyring.Keyring) (*engine.Service, error) {
	return engine.New(engine.Config{
		Store: s, Fleet: fleet.NewDirectory(s, nil), Keys: keys,
		OutputRetention: c.Retention.Output, JobRetention: c.Retention.Jobs,
	})
}
