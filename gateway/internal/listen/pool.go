package listen

import "cmp"

// pool holds the authenticated or the unauthenticated connections of one port, and chooses which
// of them to close when it is full. Budget.mu guards it.
type pool struct {
	// spare is the Budget's count of the files that any pool may borrow.
	spare                              *int
	reserved, maxConnections, maxBytes int

	conns map[*Conn]struct{}
	// holders are the connections that hold memory, and bytes is their total.
	holders map[*Conn]struct{}
	bytes   int
	tally   tally
}

// add adds a connection even if the pool is full. The caller must then remove one.
func (p *pool) add(c *Conn, owner Owner) {
	p.conns[c] = struct{}{}
	c.pool = p
	c.holding = p.tally.add(owner)
	c.arrival = c.port.budget.clock.Add(1)
	if len(p.conns) > p.reserved {
		*p.spare--
	}
}

func (p *pool) remove(c *Conn) {
	p.setBytes(c, 0)
	if len(p.conns) > p.reserved {
		*p.spare++
	}
	delete(p.conns, c)
	p.tally.remove(c.holding)
	c.pool = nil
}

func (p *pool) setBytes(c *Conn, bytes int) {
	change := bytes - int(c.bytes.Swap(int64(bytes)))
	p.bytes += change
	c.holding.group.bytes += change
	c.holding.member.bytes += change
	if bytes > 0 {
		p.holders[c] = struct{}{}
	} else {
		delete(p.holders, c)
	}
}

// overfull reports whether the pool has more connections than it may.
func (p *pool) overfull() bool {
	return len(p.conns) > p.maxConnections || len(p.conns) > p.reserved && *p.spare < 0
}

// oldestOfBusiest returns the oldest connection of the owner that has the most, so that a flood
// costs its sender first. It returns nil if the pool is empty.
func (p *pool) oldestOfBusiest() *Conn {
	return greatest(p.conns, nil, func(a, b *Conn) int {
		return cmp.Or(a.holding.compareCounts(b.holding), cmp.Compare(b.arrival, a.arrival))
	})
}

// leastNeeded returns a connection of the owner that has the most: the one that has been idle for
// longest, or else the newest. The newcomer is in use, so it is chosen only if no owner has more
// than its own, and no owner with as many has an idle connection.
func (p *pool) leastNeeded(newcomer *Conn) *Conn {
	// A connection in use has a negative rank, and an idle one has a positive rank.
	now := newcomer.arrival + 1
	rank := func(c *Conn) int64 {
		if c == newcomer || c.calls.Load() > 0 {
			return c.arrival - now
		}
		return max(now-c.lastUse.Load(), 1)
	}
	return greatest(p.conns, newcomer, func(a, b *Conn) int {
		return cmp.Or(a.holding.compareCounts(b.holding), cmp.Compare(rank(a), rank(b)))
	})
}

// largestHolder returns the connection that holds the most memory, of the owner that holds the most.
func (p *pool) largestHolder() *Conn {
	return greatest(p.holders, nil, func(a, b *Conn) int {
		return cmp.Or(a.holding.compareBytes(b.holding), cmp.Compare(a.bytes.Load(), b.bytes.Load()))
	})
}

// greatest returns the greatest of best, which may be nil, and the connections. Of a very large
// set it compares only a part, which the order of a map makes random.
func greatest(conns map[*Conn]struct{}, best *Conn, compare func(a, b *Conn) int) *Conn {
	compared := 0
	for c := range conns {
		if best == nil || compare(c, best) > 0 {
			best = c
		}
		compared++
		if compared == EvictionCandidates {
			break
		}
	}
	return best
}
