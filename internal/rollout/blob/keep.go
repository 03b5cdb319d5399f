package blob

import (
	"context"
	"io"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Keep stores whatever the store lacks of some content. The blob then counts as in use until a time, although it has
// no user.
func Keep(ctx context.Context, s store.Store, r Ref, content *io.SectionReader, until time.Time) error {
	for {
		b := new(recordv1.Blob)
		err := store.Update(ctx, s, r.partition(), func(tx *store.Txn) error {
			b.Reset()
			if _, err := tx.Load(ctx, r.key(), b); err != nil {
				return err
			}
			if complete(b) && touch(b, until) {
				tx.Save(r.key(), b)
			}
			return nil
		})
		if err != nil || complete(b) {
			return err
		}
		piece := make([]byte, min(wirelimit.UploadBytes, content.Size()-b.GetReceived()))
		if _, err := content.ReadAt(piece, b.GetReceived()); err != nil {
			return err
		}
		if _, err := Append(ctx, s, r, content.Size(), b.GetReceived(), piece); err != nil {
			return err
		}
	}
}

// Mend puts back the chunks that a complete blob has lost, as it does in a repair of the store. It reads all of the blob.
func Mend(ctx context.Context, s store.Store, r Ref, content *io.SectionReader) error {
	for offset := int64(0); offset < content.Size(); offset += ChunkBytes {
		err := store.Update(ctx, s, r.partition(), func(tx *store.Txn) error {
			b := new(recordv1.Blob)
			if _, err := tx.Load(ctx, r.key(), b); err != nil || !complete(b) {
				return err
			}
			if _, found, err := tx.Get(ctx, r.chunkKey(offset)); err != nil || found {
				return err
			}
			chunk := make([]byte, min(ChunkBytes, content.Size()-offset))
			if _, err := content.ReadAt(chunk, offset); err != nil {
				return err
			}
			tx.Put(r.chunkKey(offset), chunk)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// touch moves the time of a blob's last use forward, and reports whether it did.
func touch(b *recordv1.Blob, at time.Time) bool {
	later := at.After(b.GetTouchedAt().AsTime())
	if later {
		b.TouchedAt = timestamppb.New(at)
	}
	return later
}
