package redisstore

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/yakgate/yakgate/internal/store"
)

// read runs one command whose reply is an array.
func (s *Store) read(ctx context.Context, p store.Partition, args func(*keys, attempt) []any) ([]any, error) {
	r, err := s.do(ctx, p, forRead, func(a attempt) []*redis.Cmd { return []*redis.Cmd{command(args(&s.keys[p], a)...)} })
	if err != nil {
		return nil, err
	}
	return r.Slice()
}

// element is an array's i-th reply, or the zero value if that is absent or of another type.
func element[T string | int64 | []any](array []any, i int) (reply T) {
	if i < len(array) {
		reply, _ = array[i].(T)
	}
	return reply
}

// Get implements store.Store.
func (s *Store) Get(ctx context.Context, p store.Partition, names ...string) ([]store.Record, error) {
	if len(names) == 0 {
		return nil, p.Validate()
	}
	values, err := s.read(ctx, p, func(k *keys, _ attempt) []any {
		args := append(make([]any, 0, 2+len(names)), "hmget", k.records)
		for _, name := range names {
			args = append(args, name)
		}
		return args
	})
	if err != nil {
		return nil, err
	}
	records := make([]store.Record, len(names))
	for i, name := range names {
		records[i] = decode(name, element[string](values, i))
	}
	return records, nil
}

// GetSome implements store.Store.
func (s *Store) GetSome(ctx context.Context, p store.Partition, budget int, names ...string) ([]store.Record, error) {
	if len(names) == 0 {
		return nil, p.Validate()
	}
	values, err := s.read(ctx, p, func(k *keys, a attempt) []any {
		args := append(s.readScript.args(a, k.records), "some", budget)
		for _, name := range names {
			args = append(args, name)
		}
		return args
	})
	if err != nil {
		return nil, err
	}
	records := make([]store.Record, len(values))
	for i := range values {
		records[i] = decode(names[i], element[string](values, i))
	}
	return records, nil
}

// Scan implements store.Store.
func (s *Store) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	if err := r.Validate(); err != nil {
		return nil, err
	}
	start, end := r.Bounds()
	verb, from, to := "ZRANGEBYLEX", "["+start, "("+end
	if end == "" {
		to = "+"
	}
	if r.Reverse {
		verb, from, to = "ZREVRANGEBYLEX", to, from
	}
	reply, err := s.read(ctx, p, func(k *keys, a attempt) []any {
		return append(s.readScript.args(a, k.records, k.index), verb, from, to, r.Limit, r.Bytes)
	})
	if err != nil {
		return nil, err
	}
	names, values := element[[]any](reply, 0), element[[]any](reply, 1)
	records := make([]store.Record, len(values))
	for i := range values {
		records[i] = decode(element[string](names, i), element[string](values, i))
	}
	return records, nil
}

// Events implements store.Store.
func (s *Store) Events(
	ctx context.Context, p store.Partition, after uint64, limit int,
) ([]store.Event, store.Log, error) {
	reply, err := s.read(ctx, p, func(k *keys, a attempt) []any {
		return append(s.readScript.args(a, k.log), "events", after, limit)
	})
	log := store.Log{Trimmed: uint64(element[int64](reply, 0)), Head: uint64(element[int64](reply, 1))}
	return numbered(element[[]any](reply, 2), max(after, log.Trimmed)), log, err
}

func numbered(page []any, after uint64) (events []store.Event) {
	for i := range page {
		events = append(events, store.Event{Seq: after + uint64(i) + 1, Data: []byte(element[string](page, i))})
	}
	return events
}

// Snapshot implements store.Store. It copies the partition into this process in
// one transaction, so it writes nothing to Redis and leaves nothing there.
func (s *Store) Snapshot(ctx context.Context, p store.Partition, read func(store.View) error) error {
	// The copy may take long, so a quick call finds out first whether Redis is there.
	if _, err := s.Get(ctx, p, ""); err != nil {
		return err
	}
	k := &s.keys[p]
	r, err := s.do(ctx, p, forSnapshot, func(attempt) []*redis.Cmd {
		return []*redis.Cmd{
			command("multi"), command("hgetall", k.records), command("lrange", k.log, 0, -1), command("exec"),
		}
	})
	if errors.Is(err, store.ErrFull) {
		// A full Redis queues no command in a transaction, not even a read. A script may read. It is
		// the second choice, because Redis then makes one more copy of the partition.
		r, err = s.do(ctx, p, forSnapshot, func(a attempt) []*redis.Cmd {
			return []*redis.Cmd{command(append(s.readScript.args(a, k.records, k.log), "partition")...)}
		})
	}
	if err != nil {
		return err
	}
	reply, _ := r.Slice()
	for _, part := range reply {
		if err, failed := part.(error); failed {
			return explain(s.primaryOf(p).addr, err)
		}
	}
	var v snapshot
	fields := element[[]any](reply, 0)
	for i := 0; i < len(fields); i += 2 {
		v.records = append(v.records, field{element[string](fields, i), element[string](fields, i+1)})
	}
	slices.SortFunc(v.records, func(a, b field) int { return strings.Compare(a.key, b.key) })
	if list := element[[]any](reply, 1); len(list) > 0 {
		v.log.Trimmed, _ = strconv.ParseUint(element[string](list, 0), 10, 64)
		v.events = list[1:]
	}
	v.log.Head = v.log.Trimmed + uint64(len(v.events))
	return read(v)
}

type field struct{ key, stored string }

type snapshot struct {
	records []field // sorted
	events  []any
	log     store.Log
}

func (v snapshot) Scan(ctx context.Context, r store.Range) (records []store.Record, err error) {
	if err := cmp.Or(ctx.Err(), r.Validate()); err != nil {
		return nil, err
	}
	find := func(key string) int {
		i, _ := slices.BinarySearchFunc(v.records, key, func(f field, key string) int { return strings.Compare(f.key, key) })
		return i
	}
	start, end := r.Bounds()
	from, past := find(start), len(v.records)
	if end != "" {
		past = find(end)
	}
	for i, size := 0, 0; i < past-from && !r.Filled(i, size); i++ {
		f := v.records[from+i]
		if r.Reverse {
			f = v.records[past-1-i]
		}
		records = append(records, decode(f.key, f.stored))
		size += records[i].Size()
	}
	return records, nil
}

func (v snapshot) Events(ctx context.Context, after uint64, limit int) ([]store.Event, store.Log, error) {
	after = min(max(after, v.log.Trimmed), v.log.Head)
	rest := v.events[after-v.log.Trimmed:]
	return numbered(rest[:min(len(rest), max(limit, 0))], after), v.log, ctx.Err()
}
