package upgrade

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// stage is how far the upgrade of a store has come, as the store's records show it.
type stage int

const (
	// beforeChecksums lasts while the store has format 1.
	beforeChecksums stage = iota
	// betweenPartitions is in the checksum pass, while no partition is half done.
	betweenPartitions
	// inChecksums is in the checksum pass, while a partition is half done.
	inChecksums
	// afterChecksums lasts from the end of that pass until the first job of the backlog is rewritten.
	afterChecksums
	// inRewrite lasts while only some jobs of the backlog are rewritten.
	inRewrite
	// afterBacklog lasts until every partition is marked as rewritten.
	afterBacklog
	finished
)

func (s stage) String() string {
	return [...]string{
		"before the checksum pass", "between two partitions of the checksum pass", "in the middle of the checksum pass",
		"right after the checksum pass", "in the middle of the rewrite of jobs", "at the end of the rewrite of jobs",
		"after the upgrade",
	}[s]
}

// stage reads the store, and does not change it. While a gateway is writing, the read can fail.
func (in *installation) stage() (stage, error) {
	ctx := in.t.Context()
	if in.redis != nil {
		return stageOf(ctx, in.redis, in.cancelled)
	}
	// Opening the file itself would need its lock, and would checkpoint what a killed gateway has left.
	copied := filepath.Join(in.scratch, "store.db")
	if err := copyFile(in.storeFile(), copied); err != nil {
		return 0, err
	}
	backend, err := boltstore.Open(copied)
	if err != nil {
		return 0, err
	}
	defer backend.Close()
	return stageOf(ctx, backend, in.cancelled)
}

func (in *installation) storeFile() string { return filepath.Join(in.g.Dir, "store.db") }

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := os.Create(to)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close())
}

// stageOf works out the stage. cancelled names old jobs of one server, which only the rewrite has a reason to change.
func stageOf(ctx context.Context, backend store.Backend, cancelled []string) (stage, error) {
	format, err := backend.Format(ctx)
	if err != nil || format == 1 {
		return beforeChecksums, err
	}
	upgrading, marked := 0, 0
	for p := range store.Partition(store.Partitions) {
		records, err := backend.Get(ctx, p, store.ReservedKey, "jobs-upgraded")
		if err != nil {
			return 0, err
		}
		state := new(recordv1.PartitionState)
		if err := decode(records[0], state); err != nil {
			return 0, err
		}
		if len(state.GetUpgradedThrough()) > 0 {
			return inChecksums, nil
		}
		if state.GetUpgrading() {
			upgrading++
		}
		if records[1].Version != 0 {
			marked++
		}
	}
	if upgrading > 0 {
		return betweenPartitions, nil
	}
	if marked == store.Partitions {
		return finished, nil
	}
	return rewriteStage(ctx, backend, cancelled)
}

func rewriteStage(ctx context.Context, backend store.Backend, cancelled []string) (stage, error) {
	var keys []string
	for _, id := range cancelled {
		keys = append(keys, "job/"+id)
	}
	records, err := backend.Get(ctx, store.PartitionOfShard(uuid.MustParse(cancelled[0])[0]), keys...)
	if err != nil {
		return 0, err
	}
	rewritten := 0
	for _, record := range records {
		job := new(recordv1.Job)
		if err := decode(record, job); err != nil {
			return 0, err
		}
		if job.GetStateFacet() != "" {
			rewritten++
		}
	}
	switch rewritten {
	case 0:
		return afterChecksums, nil
	case len(records):
		return afterBacklog, nil
	}
	return inRewrite, nil
}

// decode reads a record that ends with a checksum.
func decode(record store.Record, into proto.Message) error {
	const checksumBytes = 8
	record.Value = record.Value[:max(len(record.Value)-checksumBytes, 0)]
	return store.Decode(record, into)
}

// transactions returns how many transactions a bbolt file has had. It is cheap enough to ask all the time,
// because it reads only the two header pages.
func transactions(t *testing.T, path string) uint64 {
	const idOffset = 64
	file, err := os.Open(path)
	check(t, err)
	defer file.Close()
	var newest uint64
	for page := range 2 {
		var id [8]byte
		_, err := file.ReadAt(id[:], int64(page*os.Getpagesize()+idOffset))
		check(t, err)
		newest = max(newest, binary.NativeEndian.Uint64(id[:]))
	}
	return newest
}
