// Package redisstore keeps a store in Redis or Valkey, for many gateways: one server, a primary under
// Sentinel, or a Cluster.
//
// A partition is four keys in one slot, and a commit is one script. The package routes calls itself,
// over connections that go-redis may neither replace nor retry on. Only in that way does it know which
// connection wrote, and whether a commit may have run. Open checks each primary's version and settings
// before it writes anything.
package redisstore

import (
	"cmp"
	"context"
	"crypto/tls"
	_ "embed"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/internal/hub"
)

var (
	//go:embed commit.lua
	commitSource string
	//go:embed read.lua
	readSource string
	//go:embed prepare.lua
	prepareSource string
)

// Store is one gateway's handle on a store.Store in Redis.
type Store struct {
	target
	tls        *tls.Config
	durability Durability
	log        *slog.Logger

	commitScript, readScript script
	keys                     [store.Partitions]keys
	// counts is each partition's count of commits, as this handle saw it last.
	counts [store.Partitions]atomic.Int64

	hub      hub.Hub
	topics   [store.Partitions]topics
	logHints [store.Partitions]logHints
	// sender is the prefix of each hint that this handle publishes, so that it can ignore its own
	// hints when Redis delivers them back.
	sender string

	ctx  context.Context
	stop context.CancelFunc
	wg   sync.WaitGroup

	primaries [store.Partitions]atomic.Pointer[node]
	relocate  notify.Signal
	mu        sync.Mutex // guards nodes, and keeps a node from starting after Close
	nodes     map[string]*node
}

var _ store.Backend = (*Store)(nil)

// Open connects, and creates the store if there is none. ctx bounds only that.
func Open(ctx context.Context, o Options) (*Store, error) {
	s, err := configure(o)
	if err != nil {
		return nil, err
	}
	// The library would print to standard error what this package reports itself.
	logging.Disable()
	s.ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	detach := context.AfterFunc(ctx, s.stop)
	err = s.start()
	if !detach() {
		err = ctx.Err()
	}
	if err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

func configure(o Options) (s *Store, err error) {
	s = &Store{
		log:          cmp.Or(o.Logger, slog.New(slog.DiscardHandler)),
		commitScript: newScript(commitSource), readScript: newScript(readSource),
		sender:   string(appendVersion(nil, store.NewVersion())),
		relocate: notify.New(), nodes: map[string]*node{},
	}
	s.durability, err = ParseDurability(string(o.Durability))
	if err != nil {
		return nil, err
	}
	s.target, err = parseURL(o.URL)
	if err != nil {
		return nil, err
	}
	s.tls, err = o.tlsConfig(s.secure)
	if err != nil {
		return nil, err
	}
	for p := range store.Partition(store.Partitions) {
		s.keys[p] = keysOf(s.target, p)
		s.topics[p] = topics{subscribers: map[string]int{}, idle: map[string]time.Time{}, pending: map[string]bool{}}
	}
	return s, nil
}

func (s *Store) start() error {
	locate := s.locator()
	l, err := s.discover(locate)
	if fault.IsRetryable(err) && backoff.Sleep(s.ctx, retryPause) == nil {
		l, err = s.discover(locate)
	}
	if err != nil {
		return err
	}
	s.applyLayout(l)
	s.wg.Go(func() {
		poll(s.ctx, s.relocate, func(callFailed bool) {
			if l, err := locate(callFailed); err != nil {
				s.log.Debug("cannot tell which Redis is primary, so the last known stays in use", "error", err)
			} else {
				s.applyLayout(l)
			}
		})
	})
	return s.prepare()
}

// discover finds the primaries, and checks each.
func (s *Store) discover(locate locator) (layout, error) {
	l, err := locate(false)
	if err != nil {
		return l, err
	}
	checked := map[string]bool{}
	for p, at := range l {
		if checked[at.addr] {
			continue
		}
		i, err := s.checkServer(at)
		if err != nil {
			return l, err
		}
		checked[at.addr] = true
		l[p].replicas = max(at.replicas, int64(i.replicas))
	}
	return l, nil
}

// checkServer refuses a server that cannot hold the store, and warns of risky settings.
func (s *Store) checkServer(at primary) (info, error) {
	c, i, err := s.connectPrimary(s.ctx, at.addr)
	c.close()
	switch code := errorCode(err); {
	case code == "WRONGPASS" || code == "NOAUTH":
		return i, fault.New(fault.Unauthorized, "%w", explain(at.addr, err))
	case err != nil:
		return i, explain(at.addr, err)
	case i.major < 7:
		return i, fault.New(fault.UnsupportedVersion,
			"Redis at %s has version %q; upgrade it to 7.0 or later", at.addr, i.version)
	case i.clustered && s.deployment != cluster:
		return i, fault.New(fault.InvalidArgs,
			"Redis at %s is part of a Cluster; begin the URL with redis+cluster://", at.addr)
	case i.evicts():
		return i, evicting(at.addr, i)
	}
	if i.eviction == "" {
		s.log.Warn("Redis does not tell its maxmemory-policy; make sure that it is no allkeys policy", "address", at.addr)
	}
	if !i.aof {
		s.log.Warn("Redis has no AOF, so its restart loses recent jobs; set appendonly to yes", "address", at.addr)
	}
	if s.durability != Memory && i.replicas == 0 {
		s.log.Warn("Redis has no connected replica for commits to wait for",
			"address", at.addr, "durability", string(s.durability))
	}
	return i, nil
}

// prepare refuses a newer format, and then readies each partition.
func (s *Store) prepare() error {
	format, err := s.Format(s.ctx)
	if err != nil {
		return err
	}
	var partitions errgroup.Group
	for p := range store.Partition(store.Partitions) {
		partitions.Go(func() error {
			k := &s.keys[p]
			r, err := s.ask(s.ctx, p, "eval", prepareSource, 4, k.records, k.index, k.log, k.recent,
				k.channel+store.LogTopic, string(s.durability))
			if err != nil {
				return err
			}
			count, err := r.Int64()
			s.counts[p].Store(count)
			return err
		})
	}
	if err = partitions.Wait(); err == nil && format == 0 {
		_, err = s.ask(s.ctx, store.System, "setnx", s.keys[store.System].format, store.Format)
	}
	return err
}

// Shared implements store.Store.
func (*Store) Shared() bool { return true }

// Close drops the connections. Calls in progress fail.
func (s *Store) Close() error {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.wg.Wait()
	return nil
}

type script struct{ source, hash string }

func newScript(source string) script { return script{source, redis.NewScript(source).Hash()} }

// args begins a call of the script. Sending the source to a server that has forgotten the
// script also loads it again.
func (s script) args(a attempt, keys ...any) []any {
	if a.noScript {
		return append([]any{"eval", s.source, len(keys)}, keys...)
	}
	return append([]any{"evalsha", s.hash, len(keys)}, keys...)
}
