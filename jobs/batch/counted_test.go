package batch

import (
	"context"
	"strings"
	"sync"

	"github.com/yakgate/yakgate/internal/store"
)

// usage is what has been asked of a store.
type usage struct {
	// reads counts the calls that read batches, jobs or agents, and records counts what they returned.
	reads, records int
	// commits, writes and largestCommit count only the commits that write the records of batches.
	commits, writes, largestCommit int
}

// counted is a store that counts its use, and lets a test come before each commit to a batch.
type counted struct {
	store.Store

	mu   sync.Mutex // guards the fields below
	used usage
	hook func() error
}

// take returns the usage since the last call.
func (c *counted) take() usage {
	c.mu.Lock()
	defer c.mu.Unlock()
	used := c.used
	c.used = usage{}
	return used
}

// beforeCommits sets the function that runs before each commit to a batch. Its error fails the commit.
func (c *counted) beforeCommits(hook func() error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hook = hook
}

func (c *counted) noteRead(key string, records int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, prefix := range []string{"batch/", "batch-target/", "job/", "agent/"} {
		if strings.HasPrefix(key, prefix) {
			c.used.reads++
			c.used.records += records
		}
	}
}

func (c *counted) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	if len(keys) > 0 {
		c.noteRead(keys[0], len(keys))
	}
	return c.Store.Get(ctx, p, keys...)
}

func (c *counted) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	records, err := c.Store.Scan(ctx, p, r)
	c.noteRead(r.Prefix, len(records))
	return records, err
}

func (c *counted) Commit(ctx context.Context, commit store.Commit) error {
	if len(commit.Writes) == 0 || !strings.HasPrefix(commit.Writes[0].Key, "batch") {
		return c.Store.Commit(ctx, commit)
	}
	c.mu.Lock()
	c.used.commits++
	c.used.writes += len(commit.Writes)
	c.used.largestCommit = max(c.used.largestCommit, len(commit.Writes))
	hook := c.hook
	c.mu.Unlock()
	if hook != nil {
		if err := hook(); err != nil {
			return err
		}
	}
	return c.Store.Commit(ctx, commit)
}
