package redisstore

import (
	"context"
	"strconv"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// itemOverhead is roughly what Redis needs for one record or event besides its bytes.
const itemOverhead = 128

// memory is a server's use of memory, in bytes.
type memory struct {
	// limit is maxmemory, or 0 if there is none.
	limit, used int64
	// exempt is the part of used that Redis does not count against the limit.
	exempt int64
	// buffers is the part of used that holds clients' requests and replies, such as a snapshot.
	buffers int64
}

// parse takes one field of INFO, if it is about memory.
func (m *memory) parse(name, value string) {
	switch name {
	case "maxmemory":
		m.limit, _ = strconv.ParseInt(value, 10, 64)
	case "used_memory":
		m.used, _ = strconv.ParseInt(value, 10, 64)
	case "mem_not_counted_for_evict":
		m.exempt, _ = strconv.ParseInt(value, 10, 64)
	case "mem_clients_normal":
		m.buffers, _ = strconv.ParseInt(value, 10, 64)
	}
}

func (m memory) full() bool { return m.limit > 0 && m.used-m.exempt > m.limit }

func (m memory) data() int64 { return m.used - m.exempt - m.buffers }

// reserveFrom returns where the reserve begins, given the previous probe's figures and result. It
// begins at maxmemory. Redis may already be past that when a gateway starts, or when maxmemory is
// lowered. The reserve then begins at the lowest use since, so that there always is one.
func (m memory) reserveFrom(before memory, from int64) int64 {
	if before.limit != m.limit {
		from = m.data()
	}
	return max(m.limit, min(from, m.data()))
}

// memoryFor estimates how much a commit adds to Redis's memory, if it replaces nothing.
func memoryFor(c store.Commit) int64 {
	return int64(c.Bytes() + itemOverhead*(len(c.Writes)+len(c.Events)))
}

// takeFromReserve reports whether a commit may pass maxmemory, and counts it if so. Between two probes
// a gateway sees only its own commits, so other gateways can add a second's writes to the reserve.
func (n *node) takeFromReserve(ctx context.Context, share store.Share, c store.Commit) bool {
	if share == store.NoShare {
		return false
	}
	size := memoryFor(c)
	// The count since the last probe includes records that only replaced others. If that count is what
	// stands in the way, new figures decide. The first probe to end may have begun too early to help.
	const tries = 3
	for try := 1; ; try++ {
		h := n.health.Load()
		reserve := max(RedisReserveBytes, h.memory.limit/100*RedisReservePercent)
		room := h.reserveFrom + share.Of(reserve) - h.memory.data()
		if n.written.Add(size) <= room || h.memory.limit == 0 {
			return true
		}
		n.written.Add(-size)
		if size > room || h.err != nil || try == tries {
			return false
		}
		n.recheck.Notify()
		select {
		case <-h.replaced:
		case <-ctx.Done():
			return false
		case <-n.ctx.Done():
			return false
		}
	}
}

// Full implements store.Store. A Cluster is full if any of its masters is.
func (s *Store) Full() error {
	for p := range store.Partition(store.Partitions) {
		if n := s.primaryOf(p); n.health.Load().memory.full() {
			return atMaxmemory(n.addr)
		}
	}
	return nil
}

func atMaxmemory(addr string) error {
	return fault.Retry(fault.Unavailable,
		"%w: Redis at %s has reached its maxmemory; raise that, or restart the gateways with shorter retention",
		store.ErrFull, addr)
}
