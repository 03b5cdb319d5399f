package redisstore

import (
	"context"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// fenceSource turns the sorted set in which format 1 kept recent commits into a string that holds the
// new format. A gateway of format 1 uses that set before the first write of each commit, so from then
// on all its commits fail, even if it was only paused during the upgrade.
//
// The key named format gives such a gateway a clearer error at its start. But that takes SET, which the
// documented ACL does not allow.
const fenceSource = `
if type(redis.pcall('ZREMRANGEBYSCORE', KEYS[1], '-inf', '+inf')) == 'number' then
  redis.call('SETNX', KEYS[1], ARGV[1])
end
if KEYS[2] and redis.acl_check_cmd('SET', KEYS[2], ARGV[1]) then redis.call('SET', KEYS[2], ARGV[1]) end
return 1`

func (s *Store) ask(ctx context.Context, p store.Partition, args ...any) (result, error) {
	return s.do(ctx, p, forRead, func(attempt) []*redis.Cmd { return []*redis.Cmd{command(args...)} })
}

// Format implements store.Backend. It returns 0 before the store has been created.
func (s *Store) Format(ctx context.Context) (int, error) {
	k := &s.keys[store.System]
	// A Cluster refuses a command with a missing key and a present one while their slot moves.
	format := 0
	for _, key := range []string{k.format, k.fence} {
		r, err := s.ask(ctx, store.System, "mget", key)
		if err != nil {
			return 0, err
		}
		reply, _ := r.Slice()
		stored := element[string](reply, 0) // empty unless the key holds a string
		number, err := strconv.Atoi(stored)
		if stored != "" && (err != nil || number > store.Format) {
			return 0, fault.New(fault.UnsupportedVersion,
				"the store in Redis at %s has format %.20q, and this yakgate reads format %d at most; upgrade yakgate",
				s.primaryOf(store.System).addr, stored, store.Format)
		}
		format = max(format, number)
	}
	return format, nil
}

// RaiseFormat implements store.Backend.
func (s *Store) RaiseFormat(ctx context.Context) error {
	for p := range store.Partition(store.Partitions) {
		args := []any{"eval", fenceSource, 1, s.keys[p].fence, store.Format}
		if p == store.System {
			args = []any{"eval", fenceSource, 2, s.keys[p].fence, s.keys[p].format, store.Format}
		}
		if _, err := s.ask(ctx, p, args...); err != nil {
			return err
		}
	}
	return nil
}
