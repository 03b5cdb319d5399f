package boltstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore/pages"
	"github.com/yakgate/yakgate/internal/store/internal/crc"
)

// Salvage copies all that can be read of a damaged file into an empty store, and returns what was
// wrong with the file. It copies records as they are, so their checksums still show which of them are
// damaged. An event that is gone becomes an empty one, so that later events keep their numbers.
// Salvage does not change the file, and no process may be using it.
func Salvage(ctx context.Context, path string, to *Store) (problems []string, err error) {
	from := &Store{path: path}
	found, err := from.survey()
	switch {
	case errors.Is(err, store.ErrDamaged), err == nil && found.ours == 0:
		return nil, fault.New(fault.WrongState, "nothing in %s can be read; move it away, and restore a backup", path)
	case err != nil:
		return nil, from.explain(err)
	case found.summary == nil && found.format == "1":
		return nil, fault.New(fault.WrongState,
			"%s has format 1, which keeps no checksums, so its damage cannot be told from its data; "+
				"move it away, and restore a backup", path)
	}
	c := &copier{to: to, found: found}
	if _, err := from.walk(func(e pages.Entry) error { return c.add(ctx, e) }); err != nil {
		return nil, from.explain(err)
	}
	for p := range store.Partition(store.Partitions) {
		if err := errors.Join(c.padLog(ctx, p, c.logOf(p).Head), c.flush(ctx)); err != nil {
			return nil, err
		}
	}
	lost, err := c.replay(ctx)
	return append(found.problems, lost...), err
}

// copier gathers what a walk finds into commits.
type copier struct {
	to    *Store
	found *survey
	// copied is how many events each partition has been given.
	copied [store.Partitions]uint64

	pending store.Commit
	// keys holds the keys that pending writes. A damaged file can have a key twice.
	keys  map[string]bool
	bytes int
}

func (c *copier) logOf(p store.Partition) store.Log {
	if c.found.summary != nil {
		return c.found.summary.Partitions[p].Log
	}
	return c.found.partitions[p].Log
}

func (c *copier) add(ctx context.Context, e pages.Entry) error {
	if len(e.Path) != 1 || e.Bucket || len(e.Key) > store.KeyBytes || len(e.Value) > store.CommitBytes {
		return nil
	}
	records, events, p := bucketOf(e.Path[0])
	switch {
	case events:
		return c.addEvent(ctx, p, numberOf(e.Key), bytes.Clone(e.Value))
	case !records || len(e.Value) < versionBytes:
		return nil
	}
	r := decode(string(e.Key), e.Value)
	if c.keys[r.Key] {
		if err := c.flush(ctx); err != nil {
			return err
		}
	}
	if err := c.makeRoom(ctx, p, len(r.Key)+len(r.Value)); err != nil {
		return err
	}
	c.keys[r.Key] = true
	c.pending.Writes = append(c.pending.Writes, store.Write{Key: r.Key, Value: r.Value})
	return nil
}

func (c *copier) addEvent(ctx context.Context, p store.Partition, seq uint64, data []byte) error {
	log := c.logOf(p)
	next := log.Trimmed + c.copied[p] + 1
	if c.found.partitions[p].events == log.Head-log.Trimmed {
		seq = next // No event is missing, so their order says more than a number that may be damaged.
	}
	if seq < next || seq > log.Head {
		return nil
	}
	if err := c.padLog(ctx, p, seq-1); err != nil {
		return err
	}
	return c.appendEvent(ctx, p, data)
}

// padLog appends empty events until the partition's log reaches a number.
func (c *copier) padLog(ctx context.Context, p store.Partition, head uint64) error {
	for c.logOf(p).Trimmed+c.copied[p] < head {
		if err := c.appendEvent(ctx, p, nil); err != nil {
			return err
		}
	}
	return c.makeRoom(ctx, p, 0)
}

func (c *copier) appendEvent(ctx context.Context, p store.Partition, data []byte) error {
	if err := c.makeRoom(ctx, p, len(data)+versionBytes); err != nil {
		return err
	}
	c.pending.Events = append(c.pending.Events, data)
	c.copied[p]++
	return nil
}

// makeRoom makes pending a commit to a partition that can take more bytes.
func (c *copier) makeRoom(ctx context.Context, p store.Partition, size int) error {
	if c.keys == nil || c.pending.Partition != p || c.bytes+size > UnfiledBytes {
		if err := c.flush(ctx); err != nil {
			return err
		}
	}
	c.pending.Partition = p
	c.pending.TrimThrough = c.logOf(p).Trimmed
	c.bytes += size
	return nil
}

func (c *copier) flush(ctx context.Context) error {
	commit := c.pending
	commit.ID = store.NewVersion()
	c.pending = store.Commit{}
	c.keys = map[string]bool{}
	c.bytes = 0
	return c.to.Commit(ctx, commit)
}

// replay applies the WAL's groups, and describes those that it could not read.
func (c *copier) replay(ctx context.Context) (lost []string, err error) {
	for _, g := range c.found.groups {
		// Even if the checksum cannot correct the group, its records have checksums of their own.
		if corrected, ok := crc.Correct(0, append(bytes.Clone(g.commits), g.sum...)); ok {
			g.commits = corrected
		}
		commits, err := decodeGroup(g.commits)
		if err != nil || len(commits) == 0 {
			lost = append(lost, fmt.Sprintf("the changes in group %d of its write-ahead log are lost", g.number))
		}
		for _, commit := range commits {
			commit.ID = store.NewVersion()
			if err := c.to.Commit(ctx, commit); err != nil {
				return nil, err
			}
		}
	}
	return lost, nil
}
