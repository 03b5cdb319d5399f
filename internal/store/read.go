package store

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"iter"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store/internal/compact"
)

// Decode reads a record's value into a message. The value may be packed.
func Decode(r Record, into proto.Message) error {
	data, err := compact.Unpack(r.Value)
	if err == nil {
		err = proto.Unmarshal(data, into)
	}
	if err != nil {
		return fault.New(fault.Internal, "the stored record %q is %w (%w); restore the store from a backup",
			r.Key, ErrDamaged, err)
	}
	return nil
}

// Pack returns a serialised message in a shorter form that Decode reads. That pays for a message
// that is mostly IDs, and of which there are many.
func Pack(message []byte) []byte { return compact.Pack(message) }

// Load reads one record into a message.
func Load(ctx context.Context, s Store, p Partition, key string, into proto.Message) (found bool, err error) {
	records, err := s.Get(ctx, p, key)
	if err != nil || records[0].Version == 0 {
		return false, err
	}
	return true, Decode(records[0], into)
}

// All walks a whole range, reading r.Limit records or ReadBytes at a time. It ends after an error.
func All(ctx context.Context, s Store, p Partition, r Range) iter.Seq2[Record, error] {
	return walk(r, func(r Range) ([]Record, error) { return s.Scan(ctx, p, r) })
}

// AllOf is All in a snapshot.
func AllOf(ctx context.Context, v View, r Range) iter.Seq2[Record, error] {
	return walk(r, func(r Range) ([]Record, error) { return v.Scan(ctx, r) })
}

func walk(r Range, scan func(Range) ([]Record, error)) iter.Seq2[Record, error] {
	r.Bytes = ReadBytes
	return func(yield func(Record, error) bool) {
		for r := r; ; {
			records, err := scan(r)
			if err != nil {
				yield(Record{}, err)
				return
			}
			for _, record := range records {
				if !yield(record, nil) {
					return
				}
			}
			if r.Ended(records) {
				return
			}
			r = r.past(records[len(records)-1].Key)
		}
	}
}

// Number encodes n so that keys sort in numeric order.
func Number(n uint64) string {
	var raw [8]byte
	binary.BigEndian.PutUint64(raw[:], n)
	return hex.EncodeToString(raw[:])
}

// Page reads one page of a range from a partition, as a list request asks for it. It
// returns the token of the next page, which is empty after the last. r.Limit and r.Bytes are ignored.
func Page(
	ctx context.Context, s Store, p Partition, r Range, pageSize int32, pageToken string,
) (records []Record, next string, err error) {
	budget := paging.NewBudget(pageSize)
	r.Limit, r.Bytes = budget.Items+1, budget.Bytes
	if r, err = r.Resume(pageToken); err != nil {
		return nil, "", err
	}
	if records, err = s.Scan(ctx, p, r); err != nil {
		return nil, "", err
	}
	ended := r.Ended(records)
	records, more := paging.Fit(budget, records, func(r Record) int { return len(r.Value) })
	if !more && !ended { // The scan stopped at its bytes, and its last record still fits the page.
		rest := r.past(records[len(records)-1].Key)
		rest.Limit = 1
		following, err := s.Scan(ctx, p, rest)
		if err != nil {
			return nil, "", err
		}
		more = len(following) > 0
	}
	if more {
		next = r.PageToken(records[len(records)-1].Key)
	}
	return records, next, nil
}

// atPrefix is the page token of a key that is the prefix itself, since an empty
// token means the first page.
const atPrefix = "."

// PageToken returns the token with which a later request resumes after a key of the range.
func (r Range) PageToken(key string) string {
	if key == r.Prefix {
		return atPrefix
	}
	return base64.RawURLEncoding.EncodeToString([]byte(strings.TrimPrefix(key, r.Prefix)))
}

// Resume narrows the range to what follows a page token. Whatever the token
// holds, the range keeps its prefix.
func (r Range) Resume(pageToken string) (Range, error) {
	if pageToken == "" {
		return r, nil
	}
	if pageToken == atPrefix && r.Prefix != "" {
		return r.past(r.Prefix), nil
	}
	rest, err := base64.RawURLEncoding.DecodeString(pageToken)
	if err != nil || len(rest) == 0 || len(r.Prefix)+len(rest) > KeyBytes {
		return r, fault.Field("page_token", "is not one that this gateway gave; pass next_page_token unchanged")
	}
	return r.past(r.Prefix + string(rest)), nil
}

func (r Range) past(key string) Range {
	if !r.Reverse {
		r.After = max(r.After, key)
	} else if r.Before == "" || key < r.Before {
		r.Before = key
	}
	return r
}
