package redisstore

import (
	"context"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
)

// node is one Redis server that is, or lately was, a primary.
type node struct {
	s    *Store
	addr string
	// ctx ends with the node's goroutines: when it is retired, or the store closes.
	ctx      context.Context
	retire   context.CancelFunc
	lastUsed time.Time // guarded by Store.mu

	// Reads have connections of their own, so that none waits behind a WAIT.
	reads, commits, snapshots chan *call
	// gathering is held by the connection that is gathering the next batch of reads.
	gathering chan struct{}

	health atomic.Pointer[health]
	server serverIdentity
	// written estimates how much memory this handle's commits have taken since the last probe.
	written atomic.Int64
	// replicas is how many replicas Sentinel or the Cluster knows, connected or not.
	replicas atomic.Int64

	recheck, reassigned, subscribe notify.Signal
}

// health is what the last probe of a node found.
type health struct {
	info
	err error
	// roundTrip is about how long the node takes to answer. It at most doubles with each probe.
	roundTrip time.Duration
	// reserveFrom is the use of memory above which commits count against the reserve.
	reserveFrom int64
	// failingSince is when the first of the consecutive failed probes began.
	failingSince time.Time
	// unreachable is set once probes have kept failing for longer than a call would try.
	unreachable bool
	// replaced is closed when the next probe has ended.
	replaced chan struct{}
}

// info is what a server says of itself. It all comes from INFO, because hosted
// servers often forbid CONFIG.
type info struct {
	version, runID          string
	major, minor            int
	primary, aof, clustered bool
	sentinel                bool
	eviction                string
	replicas                int
	replica                 bool
	memory                  memory
}

func parseInfo(text string) (i info) {
	for line := range strings.Lines(text) {
		switch name, value, _ := strings.Cut(strings.TrimSpace(line), ":"); name {
		case "redis_version":
			major, rest, _ := strings.Cut(value, ".")
			minor, _, _ := strings.Cut(rest, ".")
			i.version = value
			i.major, _ = strconv.Atoi(major)
			i.minor, _ = strconv.Atoi(minor)
		case "redis_mode", "server_mode":
			i.clustered = value == "cluster"
			i.sentinel = value == "sentinel"
		case "role":
			i.primary = value == "master"
			i.replica = !i.primary
		case "run_id":
			i.runID = value
		case "aof_enabled":
			i.aof = value == "1"
		case "maxmemory_policy":
			i.eviction = value
		case "connected_slaves":
			i.replicas, _ = strconv.Atoi(value)
		default:
			i.memory.parse(name, value)
		}
	}
	return i
}

// evicts reports whether Redis may drop the store's keys. The volatile policies drop only keys that
// expire, and none of the store's does.
func (i info) evicts() bool {
	return i.eviction != "" && i.eviction != "noeviction" && !strings.HasPrefix(i.eviction, "volatile-")
}

// confirmsDisk reports whether WAITAOF works.
func (i info) confirmsDisk() bool { return i.aof && (i.major > 7 || (i.major == 7 && i.minor >= 2)) }

// inspect reads a server's state, and fails unless it is a primary: a replica
// would answer reads with old data.
func inspect(ctx context.Context, c *conn) (info, error) {
	text, err := c.Info(ctx).Result()
	if err != nil {
		return info{}, err
	}
	i := parseInfo(text)
	addr := c.Options().Addr
	switch {
	case i.sentinel:
		return i, fault.New(fault.InvalidArgs, "%s is a Sentinel; write the URL as redis+sentinel://%[1]s/NAME", addr)
	case !i.primary:
		return i, fault.Retry(fault.Unavailable,
			"Redis at %s is a read-only replica; wait for the failover to end, or point the URL at the primary", addr)
	}
	return i, nil
}

// connectPrimary returns a connection that has just answered as a primary.
func (s *Store) connectPrimary(ctx context.Context, addr string) (*conn, info, error) {
	c, err := s.connect(ctx, addr, s.login, s.db)
	if err != nil {
		return nil, info{}, err
	}
	i, err := inspect(ctx, c)
	if err != nil {
		c.close()
		return nil, i, err
	}
	return c, i, nil
}

// node returns the node at addr, and starts it if it is new.
func (s *Store) node(addr string) *node {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.nodes[addr]
	if n == nil {
		n = &node{
			s: s, addr: addr,
			reads: make(chan *call, RedisQueue), commits: make(chan *call, RedisQueue), snapshots: make(chan *call),
			gathering: make(chan struct{}, 1),
			recheck:   notify.New(), reassigned: notify.New(), subscribe: notify.New(),
		}
		n.ctx, n.retire = context.WithCancel(s.ctx)
		n.health.Store(&health{replaced: make(chan struct{})})
		s.nodes[addr] = n
		if s.ctx.Err() == nil {
			n.start()
		}
	}
	n.lastUsed = time.Now()
	return n
}

func (n *node) start() {
	// snapshotTimeout lets Redis gather a whole partition before it sends any of it.
	const snapshotTimeout = time.Minute
	// waitingWriters keeps commits flowing while earlier ones wait for replicas.
	const waitingWriters = 4
	wg := &n.s.wg
	wg.Go(n.probeHealth)
	wg.Go(n.listen)
	wg.Go(n.watchAddress)
	senderOf := func(queue chan *call, idleTimeout time.Duration, level Durability) sender {
		return sender{n: n, queue: queue, idleTimeout: idleTimeout, level: level, breaks: new(atomic.Int64)}
	}
	reader, writer := senderOf(n.reads, RedisSilence, Memory), senderOf(n.commits, RedisSilence, n.s.durability)
	wg.Go(func() { runSender(reader, (*sender).gatherReads) })
	for range distantReaders - 1 {
		wg.Go(func() { runSender(reader, (*sender).gatherDistantReads) })
	}
	wg.Go(func() { runSender(senderOf(n.snapshots, snapshotTimeout, Memory), (*sender).gather) })
	writers := 1
	if n.s.durability != Memory {
		writers = waitingWriters
	}
	for range writers {
		wg.Go(func() { runSender(writer, (*sender).gather) })
	}
}

// probeHealth keeps the node's health up to date.
func (n *node) probeHealth() {
	var c *conn
	defer func() { c.close() }()
	probe := func(bool) {
		old := n.health.Load()
		began := time.Now()
		now := &health{reserveFrom: old.reserveFrom, replaced: make(chan struct{})}
		written := n.written.Load()
		if c != nil {
			now.info, now.err = inspect(n.ctx, c)
			now.roundTrip = min(time.Since(began), 2*max(old.roundTrip, distantRoundTrip/4))
		}
		if c == nil || c.dropped() {
			c.close()
			c, now.info, now.err = n.connect()
		}
		if now.replica {
			n.noteDemotion()
		}
		if now.err == nil {
			now.reserveFrom = now.memory.reserveFrom(old.memory, old.reserveFrom)
			n.written.Add(-written) // The new figures include those commits.
		} else {
			c.close()
			c = nil
			now.info = old.info
			now.err = explain(n.addr, now.err)
			now.failingSince = began
			if old.err != nil {
				now.failingSince = old.failingSince
				now.unreachable = time.Since(old.failingSince) > RedisRetry
			}
		}
		n.health.Store(now)
		close(old.replaced)
		n.report(old, now)
	}
	probe(false)
	poll(n.ctx, n.recheck, probe)
}

func (n *node) report(old, now *health) {
	switch log := n.s.log; {
	case n.ctx.Err() != nil:
	case now.err != nil && old.err == nil:
		log.Warn("Redis is unreachable", "address", n.addr, "error", now.err)
	case now.err == nil && old.err != nil:
		log.Info("Redis is back", "address", n.addr)
	}
	if now.evicts() && !old.evicts() {
		n.s.log.Error("Redis may now drop jobs", "error", evicting(n.addr, now.info))
	}
}

func evicting(addr string, i info) error {
	return fault.New(fault.InvalidArgs,
		"Redis at %s has maxmemory-policy %s, which drops keys when memory is short; "+
			"set maxmemory-policy to noeviction, or to one of the volatile policies", addr, i.eviction)
}

// usable fails quickly if the node is known to be unreachable. It first waits briefly for a new probe,
// so that the first call after Redis has returned works.
func (n *node) usable(ctx context.Context) error {
	const probeWait = 250 * time.Millisecond
	h := n.health.Load()
	if !h.unreachable {
		return nil
	}
	n.recheck.Notify()
	select {
	case <-h.replaced:
	case <-ctx.Done():
	case <-time.After(probeWait):
	}
	return n.health.Load().err
}
