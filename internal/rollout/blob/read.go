package blob

import (
	"context"
	"io"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Open returns a reader of a complete blob. The reader works until ctx ends.
func Open(ctx context.Context, s store.Store, r Ref) (io.ReadSeeker, error) {
	b := new(recordv1.Blob)
	if _, err := store.Load(ctx, s, r.partition(), r.key(), b); err != nil {
		return nil, err
	}
	if !complete(b) {
		return nil, r.missing()
	}
	get := func(key string) ([]store.Record, error) { return s.Get(ctx, r.partition(), key) }
	return io.NewSectionReader(&chunks{ref: r, get: get}, 0, b.GetSize()), nil
}

// chunks reads content, and keeps the last chunk for the next read.
type chunks struct {
	ref  Ref
	get  func(key string) ([]store.Record, error)
	last store.Record
}

func (c *chunks) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		at := offset + int64(n)
		if key := c.ref.chunkKey(at); key != c.last.Key {
			records, err := c.get(key)
			if err != nil {
				return n, err
			}
			c.last = records[0]
		}
		if int(at%ChunkBytes) >= len(c.last.Value) {
			return n, c.ref.missing()
		}
		n += copy(p[n:], c.last.Value[at%ChunkBytes:])
	}
	return n, nil
}
