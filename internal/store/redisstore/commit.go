package redisstore

import (
	"context"
	"encoding/binary"
	"slices"

	"github.com/redis/go-redis/v9"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// The replies of commit.lua that are not counts.
const (
	replyConflict  = -1
	replyForgotten = -2
)

// firstTry is sent in place of the count of commits when no earlier try can have run.
const firstTry = -1

// Commit implements store.Store.
func (s *Store) Commit(ctx context.Context, c store.Commit) error {
	if err := c.Validate(); err != nil {
		return err
	}
	// Any try of this commit runs after this many commits. From that count, the script can tell
	// whether an earlier try's ID would still be among the recent ones.
	counted := &s.counts[c.Partition]
	before := counted.Load()
	primary := s.primaryOf(c.Partition)
	whenFull := c.MakesRoom() || primary.takeFromReserve(ctx, store.ShareOf(ctx), c)
	sent, logHint := c, store.Hint{Topic: store.LogTopic}
	if pace := &s.logHints[c.Partition]; len(c.Events) > 0 && pace.take() {
		sent.Hints = append(slices.Clip(c.Hints), logHint)
	} else if len(c.Events) > 0 {
		defer pace.owe(func() { s.publishToOthers(c.Partition, logHint) })
	}
	r, err := s.do(ctx, c.Partition, forCommit, func(a attempt) []*redis.Cmd {
		if a.mayHaveRun {
			return []*redis.Cmd{s.encode(sent, a, before, whenFull)}
		}
		return []*redis.Cmd{s.encode(sent, a, firstTry, whenFull)}
	})
	if err != nil {
		if r.mayHaveRun {
			return unknown(err)
		}
		return err
	}
	switch count, err := r.Int64(); {
	case err != nil:
		return unknown(err)
	case count == replyConflict:
		return store.ErrConflict
	case count == replyForgotten:
		return unknown(fault.Retry(fault.Unavailable,
			"a reply from Redis at %s was lost; try again", s.primaryOf(c.Partition).addr))
	default:
		counted.Store(count)
	}
	if !whenFull {
		primary.written.Add(memoryFor(c))
	}
	s.hub.Committed(c)
	if r.unconfirmed != nil {
		return unknown(r.unconfirmed)
	}
	return nil
}

func unknown(cause error) error {
	return fault.Retry(fault.Unavailable, "%w: %w", store.ErrUnknown, cause)
}

// encode builds the call of commit.lua. The command shares no bytes with the caller, who may give up
// and reuse them while it is being sent. whenFull makes the commit pass even if Redis is at maxmemory.
func (s *Store) encode(c store.Commit, a attempt, sentAfter int64, whenFull bool) *redis.Cmd {
	k := &s.keys[c.Partition]
	versions := make([]byte, 0, versionBytes*len(c.Checks))
	args := s.commitScript.args(a, k.records, k.index, k.log, k.recent)
	header := len(args)
	args = append(args, appendVersion(nil, c.ID), nil, nil, "")
	exists := make(map[string]bool, len(c.Checks))
	for _, check := range c.Checks {
		exists[check.Key] = check.Version != 0
		args = append(args, check.Key)
		versions = appendVersion(versions, check.Version)
	}

	// Records that may be new go first: only they must be added to the index.
	args = append(args, "", "")
	puts := func(old bool) (count int) {
		for _, w := range c.Writes {
			if !w.Delete && exists[w.Key] == old {
				stored := appendVersion(make([]byte, 0, versionBytes+len(w.Value)), c.ID)
				args = append(args, w.Key, append(stored, w.Value...))
				count++
			}
		}
		return count
	}
	fresh := puts(false)
	put := fresh + puts(true)
	for _, w := range c.Writes {
		if w.Delete {
			args = append(args, w.Key)
		}
	}
	for _, event := range c.Events {
		args = append(args, string(event))
	}
	for _, h := range c.Hints {
		args = append(args, k.channel+h.Topic, s.sender+string(h.Payload))
	}

	sizes := make([]byte, 2, 48)
	if s.durability != Memory {
		sizes[0] = 1
	}
	if whenFull {
		sizes[1] = 1
	}
	sizes = binary.BigEndian.AppendUint32(sizes, store.RecentCommits)
	sizes = binary.BigEndian.AppendUint64(sizes, uint64(sentAfter))
	sizes = binary.BigEndian.AppendUint64(sizes, c.TrimThrough)
	for _, n := range [...]int{len(c.Checks), put, fresh, len(c.Writes) - put, len(c.Events), len(c.Hints)} {
		sizes = binary.BigEndian.AppendUint32(sizes, uint32(n))
	}
	args[header+1] = versions
	args[header+2] = sizes
	return command(args...)
}
