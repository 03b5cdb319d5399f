package store

import (
	"context"
	"iter"
	"slices"

	"golang.org/x/sync/errgroup"
)

// EachPartition calls read for each of some partitions. On a shared store the calls run at once, so that
// they take one round trip together.
func EachPartition(ctx context.Context, s Store, partitions []Partition, read func(context.Context, Partition) error) error {
	if s.Shared() && len(partitions) > 1 {
		group, ctx := errgroup.WithContext(ctx)
		for _, p := range partitions {
			group.Go(func() error { return read(ctx, p) })
		}
		return group.Wait()
	}
	for _, p := range partitions {
		if err := read(ctx, p); err != nil {
			return err
		}
	}
	return nil
}

// Address is where a record is.
type Address struct {
	Partition Partition
	Key       string
}

// GetAcross reads small records of any partitions: one for each address, in the same order.
func GetAcross(ctx context.Context, s Store, addresses []Address) ([]Record, error) {
	var partitions []Partition
	var keys [Partitions][]string
	for _, a := range addresses {
		if len(keys[a.Partition]) == 0 {
			partitions = append(partitions, a.Partition)
		}
		keys[a.Partition] = append(keys[a.Partition], a.Key)
	}
	var found [Partitions][]Record
	err := EachPartition(ctx, s, partitions, func(ctx context.Context, p Partition) (err error) {
		found[p], err = s.Get(ctx, p, keys[p]...)
		return err
	})
	if err != nil {
		return nil, err
	}
	records := make([]Record, len(addresses))
	for i, a := range addresses {
		records[i] = found[a.Partition][0]
		found[a.Partition] = found[a.Partition][1:]
	}
	return records, nil
}

// EachAcross is GetAcross for records that may be large. It holds about ReadBytes at a time, or one record of
// each partition if that is more, so a caller who stops early has not paid for the rest. It ends after an error.
func EachAcross(ctx context.Context, s Store, addresses []Address) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		var unread [Partitions][]string
		var held [Partitions][]Record
		for _, a := range addresses {
			unread[a.Partition] = append(unread[a.Partition], a.Key)
		}
		// refill reads on in each partition that has run out, so that they share a round trip.
		refill := func() error {
			var empty []Partition
			inUse := 0
			for p := range Partition(Partitions) {
				if len(held[p]) == 0 && len(unread[p]) > 0 {
					empty = append(empty, p)
				}
				if len(held[p])+len(unread[p]) > 0 {
					inUse++
				}
			}
			return EachPartition(ctx, s, empty, func(ctx context.Context, p Partition) (err error) {
				held[p], err = s.GetSome(ctx, p, ReadBytes/inUse, unread[p]...)
				unread[p] = unread[p][len(held[p]):]
				return err
			})
		}
		for _, a := range addresses {
			if len(held[a.Partition]) == 0 {
				if err := refill(); err != nil {
					yield(Record{}, err)
					return
				}
			}
			if !yield(held[a.Partition][0], nil) {
				return
			}
			held[a.Partition] = held[a.Partition][1:]
		}
	}
}

// ScanAcross reads a range of small records from all partitions as if they were one. No key may be in two
// of them. r.Bytes is ignored.
//
// Keys are usually spread evenly, so it first asks each partition for a little more than its share of the
// limit. It asks a second time only in the partitions that may hold more of the result.
func ScanAcross(ctx context.Context, s Store, r Range) ([]Record, error) {
	if err := r.Validate(); err != nil {
		return nil, err
	}
	const margin = 8
	r.Bytes = 0
	share := r
	share.Limit = min(r.Limit, r.Limit/Partitions*2+margin)
	var partitions []Partition
	for p := range Partition(Partitions) {
		partitions = append(partitions, p)
	}
	var found [Partitions][]Record
	merged := func() []Record {
		records := slices.Concat(found[:]...)
		r.sort(records)
		return records[:min(len(records), r.Limit)]
	}
	err := EachPartition(ctx, s, partitions, func(ctx context.Context, p Partition) (err error) {
		found[p], err = s.Scan(ctx, p, share)
		return err
	})
	if err != nil {
		return nil, err
	}
	page, rest := merged(), r
	rest.Limit -= share.Limit
	if len(page) == r.Limit {
		rest = rest.upTo(page[r.Limit-1].Key)
	}
	partitions = slices.DeleteFunc(partitions, func(p Partition) bool {
		return rest.Limit == 0 || len(found[p]) < share.Limit || !rest.Contains(found[p][share.Limit-1].Key)
	})
	if len(partitions) == 0 {
		return page, nil
	}
	err = EachPartition(ctx, s, partitions, func(ctx context.Context, p Partition) error {
		more, err := s.Scan(ctx, p, rest.past(found[p][share.Limit-1].Key))
		found[p] = append(found[p], more...)
		return err
	})
	if err != nil {
		return nil, err
	}
	return merged(), nil
}

// upTo narrows the range to what comes before one of its keys, in the range's own direction.
func (r Range) upTo(key string) Range {
	if r.Reverse {
		r.After = key
	} else {
		r.Before = key
	}
	return r
}
