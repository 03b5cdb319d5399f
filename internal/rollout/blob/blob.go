// Package blob keeps the content of packages in the store, by its SHA-256, so that
// every gateway has it and a backup covers it.
//
// Content is written and read in chunks, and is never all in memory. It can be used only once
// it is complete and has matched its hash.
package blob

import (
	"context"
	"crypto/sha256"
	"encoding"
	"encoding/hex"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// ChunkBytes is the size of a stored piece, and the unit of an upload.
const ChunkBytes = 256 << 10

// The keys, all in the tenant's partition.
//
//	blob/TENANT/SHA256                recordv1.Blob
//	blob-chunk/TENANT/SHA256/INDEX    the content
//	blob-guard/TENANT                 written by each new blob, so that the quota holds
const blobPrefix = "blob/"

// Ref names one blob of a tenant.
type Ref struct{ tenant, sha256 string }

// Parse reads a hash in hex, in any letter case.
func Parse(tenantID, hash string) (Ref, error) {
	sum, err := hex.DecodeString(strings.TrimSpace(hash))
	if err != nil || len(sum) != sha256.Size {
		return Ref{}, fault.Field("sha256", "%.80q is not 64 hexadecimal digits", hash)
	}
	return Ref{tenantID, hex.EncodeToString(sum)}, nil
}

// String is the hash.
func (r Ref) String() string { return r.sha256 }

func (r Ref) partition() store.Partition { return store.PartitionOf(r.tenant) }
func (r Ref) key() string                { return blobPrefix + r.tenant + "/" + r.sha256 }

func (r Ref) chunkKey(offset int64) string {
	return "blob-chunk/" + r.tenant + "/" + r.sha256 + "/" + store.Number(uint64(offset/ChunkBytes))
}

func (r Ref) missing() error {
	return remedy.NoSuchUpload.Of(fault.New(fault.NotFound, "no completely uploaded package has the SHA-256 %s", r.sha256))
}

func complete(b *recordv1.Blob) bool { return b.GetSize() > 0 && b.GetReceived() == b.GetSize() }

// Append stores data if it is the next piece, and returns how much has arrived.
func Append(ctx context.Context, s store.Store, r Ref, size, offset int64, data []byte) (received int64, err error) {
	switch end := offset + int64(len(data)); {
	case size <= 0 || size > wirelimit.PackageBytes:
		return 0, fault.Field("size", "a package has 1 to %d bytes, not %d", wirelimit.PackageBytes, size)
	case offset < 0 || offset > size || end > size:
		return 0, fault.Field("offset", "the data must lie within the %d bytes of the package", size)
	case len(data) > wirelimit.UploadBytes || len(data)%ChunkBytes != 0 && end != size:
		return 0, fault.Field("data",
			"must be a multiple of %d bytes unless it is the end, and at most %d", ChunkBytes, wirelimit.UploadBytes)
	}
	var mismatch error
	err = store.Update(ctx, s, r.partition(), func(tx *store.Txn) error {
		b := new(recordv1.Blob)
		if _, err := tx.Load(ctx, r.key(), b); err != nil {
			return err
		}
		if b.GetSize() != size {
			if complete(b) {
				return fault.Field("size", "the content with this hash has %d bytes, not %d", b.GetSize(), size)
			}
			r.drop(tx, b) // an upload that began with another size
			if err := reserve(ctx, tx, r.tenant, size); err != nil {
				return err
			}
			b = &recordv1.Blob{Size: size}
		}
		mismatch = nil
		if offset == b.GetReceived() && len(data) > 0 {
			sum, err := r.extend(tx, b, data)
			if err != nil {
				return err
			}
			if complete(b) && sum != r.sha256 {
				mismatch = fault.Field("sha256",
					"the content that arrived has the hash %s, and was dropped; if the file changed meanwhile, upload it again",
					sum)
				r.drop(tx, b)
				return nil
			}
		}
		received = b.GetReceived()
		touch(b, time.Now())
		tx.Save(r.key(), b)
		return nil
	})
	if err == nil {
		err = mismatch
	}
	return received, err
}

// extend adds data, and returns the hash of all that has arrived.
func (r Ref) extend(tx *store.Txn, b *recordv1.Blob, data []byte) (sum string, err error) {
	hash := sha256.New()
	if b.GetReceived() > 0 {
		if err := hash.(encoding.BinaryUnmarshaler).UnmarshalBinary(b.GetHashState()); err != nil {
			return "", fault.New(fault.Internal, "the stored upload %s is damaged: %w", r, err)
		}
	}
	for chunk := range slices.Chunk(data, ChunkBytes) {
		hash.Write(chunk)
		tx.Put(r.chunkKey(b.GetReceived()), chunk)
		b.Received += int64(len(chunk))
	}
	b.HashState, err = hash.(encoding.BinaryMarshaler).MarshalBinary()
	return hex.EncodeToString(hash.Sum(nil)), err
}

// reserve checks that a tenant's quota has room for a new blob.
func reserve(ctx context.Context, tx *store.Txn, tenant string, size int64) error {
	guard := "blob-guard/" + tenant
	if err := tx.Fetch(ctx, guard); err != nil {
		return err
	}
	tx.Put(guard, nil)
	records, err := tx.Scan(ctx, store.Range{Prefix: blobPrefix + tenant + "/", Limit: Uploads})
	if err != nil {
		return err
	}
	for _, record := range records {
		b := new(recordv1.Blob)
		if err := store.Decode(record, b); err != nil {
			return err
		}
		size += b.GetSize()
	}
	if size > TenantPackageBytes || len(records) == Uploads {
		return remedy.PackagesFull.Of(fault.New(fault.LimitExceeded,
			"a tenant's packages and uploads may be %d in number and %d bytes in all",
			Uploads, int64(TenantPackageBytes)))
	}
	return nil
}

func (r Ref) drop(tx *store.Txn, b *recordv1.Blob) {
	for offset := int64(0); offset < b.GetReceived(); offset += ChunkBytes {
		tx.Delete(r.chunkKey(offset))
	}
	tx.Delete(r.key())
}

// Use counts one more user of a complete blob, and returns its size.
func Use(ctx context.Context, tx *store.Txn, r Ref) (size int64, err error) {
	b := new(recordv1.Blob)
	if _, err := tx.Load(ctx, r.key(), b); err != nil {
		return 0, err
	}
	if !complete(b) {
		return 0, r.missing()
	}
	b.Users++
	tx.Save(r.key(), b)
	return b.GetSize(), nil
}

// Release undoes Use. The blob is deleted when its last user releases it.
func Release(ctx context.Context, tx *store.Txn, r Ref) error {
	b := new(recordv1.Blob)
	if _, err := tx.Load(ctx, r.key(), b); err != nil {
		return err
	}
	if b.GetUsers() <= 1 {
		r.drop(tx, b)
		return nil
	}
	b.Users--
	tx.Save(r.key(), b)
	return nil
}

// Sweep deletes the blobs in a partition that have no user, and have been idle for UploadRetention.
func Sweep(ctx context.Context, s store.Store, p store.Partition, now time.Time) error {
	for record, err := range store.All(ctx, s, p, store.Range{Prefix: blobPrefix, Limit: paging.PageSize}) {
		if err != nil {
			return err
		}
		var r Ref
		r.tenant, r.sha256, _ = strings.Cut(strings.TrimPrefix(record.Key, blobPrefix), "/")
		err := store.Update(ctx, s, p, func(tx *store.Txn) error {
			b := new(recordv1.Blob)
			found, err := tx.Load(ctx, r.key(), b)
			if found && b.GetUsers() == 0 && now.Sub(b.GetTouchedAt().AsTime()) > UploadRetention {
				r.drop(tx, b)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
