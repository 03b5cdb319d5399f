package product

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/checksum"
)

// Fill adds copies of finished jobs to the embedded store of a gateway that has
// stopped, and returns their IDs. A copy has every record and index entry of its
// original under a random ID, but no audit events.
func (g *Gateway) Fill(ctx context.Context, originals []string, copies int) (ids []string, err error) {
	file, err := boltstore.Open(filepath.Join(g.Dir, "store.db"))
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	s, err := checksum.Open(ctx, file, nil)
	if err != nil {
		return nil, err
	}
	var byPartition [store.Partitions][]string
	for _, id := range originals {
		p := store.PartitionOfShard(uuid.MustParse(id)[0])
		byPartition[p] = append(byPartition[p], id)
	}
	done := 0
	for p, mine := range byPartition {
		done += len(mine)
		some, err := fill(ctx, s, store.Partition(p), mine, copies*done/len(originals)-len(ids))
		if err != nil {
			return nil, err
		}
		ids = append(ids, some...)
	}
	return ids, nil
}

func fill(ctx context.Context, s store.Store, p store.Partition, originals []string, copies int) (ids []string, err error) {
	records := map[string][]store.Record{}
	for _, id := range originals {
		records[id] = nil
	}
	for r, err := range store.All(ctx, s, p, store.Range{Limit: 1000}) {
		if err != nil {
			return nil, err
		}
		id := r.Key[strings.LastIndexByte(r.Key, '/')+1:]
		known, wanted := records[id]
		if !wanted {
			continue
		}
		// A message without fields keeps all that it reads, so this unpacks any record.
		unpacked := new(emptypb.Empty)
		if err := store.Decode(r, unpacked); err != nil {
			return nil, err
		}
		r.Value = unpacked.ProtoReflect().GetUnknown()
		records[id] = append(known, r)
	}
	type job struct{ id, original string }
	jobs := make([]job, copies)
	for i := range jobs {
		original := originals[i%len(originals)]
		jobs[i] = job{original[:2] + uuid.NewString()[2:], original} // the first byte is the partition
	}
	// Write the jobs in key order, so that no commit rewrites the pages of earlier commits.
	slices.SortFunc(jobs, func(a, b job) int { return strings.Compare(a.id, b.id) })
	const perCommit = 5000
	for some := range slices.Chunk(jobs, perCommit) {
		c := store.Commit{ID: store.NewVersion(), Partition: p}
		for _, j := range some {
			for _, r := range records[j.original] {
				value := bytes.ReplaceAll(r.Value, []byte(j.original), []byte(j.id))
				c.Writes = append(c.Writes, store.Write{Key: strings.TrimSuffix(r.Key, j.original) + j.id, Value: store.Pack(value)})
			}
			ids = append(ids, j.id)
		}
		if err := s.Commit(ctx, c); err != nil {
			return nil, err
		}
	}
	return ids, nil
}

// StoredBytes is the size of the gateway's folder: its store, and its audit files.
func (g *Gateway) StoredBytes() (size int64, err error) {
	err = filepath.WalkDir(g.Dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			size += info.Size()
		}
		return err
	})
	return size, err
}
