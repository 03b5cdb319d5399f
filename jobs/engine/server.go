package engine

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

const (
	// opsPerCommit bounds how many callers share one commit.
	opsPerCommit = 32
	// commitPatience bounds a commit. It does not end with its caller's context,
	// because other callers share it.
	commitPatience = 30 * time.Second
	// tidyInterval is how long an idle server keeps its cache, and how long a job
	// can lie unnoticed when a hint from another gateway is lost.
	tidyInterval = 3 * time.Second
)

// server is what this gateway has in memory about one server's jobs. Its commits
// go one at a time, so they never conflict with each other, and whatever arrives
// during one shares the next.
type server struct {
	id        fleet.Server
	partition store.Partition

	// Guarded by Service.mu.
	ops         []*op // the first one's caller is the leader
	link        *Link
	watchers    []*watcher
	unsubscribe func()
	used        bool
	// queueSeen is the queue's version when tidy last read it.
	queueSeen store.Version
	// stale says that another gateway has changed the queue since the last commit began.
	stale bool

	// The leader's. With no leader, Service.mu guards them.
	cache      store.Cache
	agentKey   string
	queueKey   string
	agent      *recordv1.Agent
	agentBytes []byte
}

// op is one caller's part of a commit. If fn fails it must have changed nothing,
// since the others' parts are committed all the same.
type op struct {
	fn   func(context.Context, *txn) error
	err  error
	done bool
	turn chan struct{} // says that it is done, or that its caller leads now
}

// server returns the entry for id. The caller holds s.mu.
func (s *Service) server(id fleet.Server) *server {
	srv := s.servers[id]
	if srv == nil {
		srv = &server{id: id, partition: id.Partition()}
		s.servers[id] = srv
	}
	srv.used = true
	return srv
}

// update runs fn on a server's jobs, and commits what it did. It may run fn more
// than once.
func (s *Service) update(ctx context.Context, id fleet.Server, fn func(context.Context, *txn) error) error {
	mine := &op{fn: fn, turn: make(chan struct{}, 1)}
	s.mu.Lock()
	srv := s.server(id)
	srv.ops = append(srv.ops, mine)
	if len(srv.ops) > 1 {
		s.mu.Unlock()
		if <-mine.turn; mine.done {
			return mine.err
		}
		s.mu.Lock()
	}
	batch, link := slices.Clone(srv.ops[:min(len(srv.ops), opsPerCommit)]), srv.link
	if srv.stale { // reading it costs less than a commit that conflicts
		srv.stale = false
		delete(srv.cache, srv.queueKey)
	}
	s.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), commitPatience)
	defer cancel()
	// The API survives a panic, so the server's other callers must too.
	err := errAbandoned
	defer func() { s.handOver(srv, batch, err) }()
	if err = s.commit(ctx, srv, link, batch); err != nil {
		return err
	}
	return mine.err
}

var errAbandoned error = fault.Retry(fault.Unavailable, "%w, because a call that shared it failed", store.ErrUnknown)

// handOver tells the callers who shared a commit how it ended, and lets the next lead.
func (s *Service) handOver(srv *server, batch []*op, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, o := range batch {
		if o.done = true; err != nil {
			o.err = err
		}
		close(o.turn)
	}
	if srv.ops = slices.Delete(srv.ops, 0, len(batch)); len(srv.ops) > 0 {
		srv.ops[0].turn <- struct{}{}
	}
}

// listen changes a server's entry under s.mu, and from then on has other gateways'
// changes to its jobs noticed. The change must keep the entry from being forgotten.
func (s *Service) listen(id fleet.Server, change func(*server)) {
	s.mu.Lock()
	srv := s.server(id)
	change(srv)
	subscribe := srv.unsubscribe == nil && s.Store.Shared()
	if subscribe {
		srv.unsubscribe = func() {}
	}
	s.mu.Unlock()
	if subscribe { // outside the lock, which hints take
		cancel := s.Store.Subscribe(srv.partition, serverTopic(id), func(w store.Wake) { s.onHint(srv, w) })
		s.mu.Lock()
		defer s.mu.Unlock()
		srv.unsubscribe = cancel
	}
}

func serverTopic(id fleet.Server) string { return "jobs/" + id.ID }

// A hint's payload lists the IDs of the jobs that changed, with endMark after each
// that is no longer open, and then queueMark if the queue changed.
const (
	endMark   = "."
	queueMark = "q"
)

func (s *Service) onHint(srv *server, w store.Wake) {
	if w.Local {
		return
	}
	payload := string(w.Payload)
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.Missed || strings.HasSuffix(payload, queueMark) {
		if srv.stale = true; srv.link != nil {
			srv.link.wake()
		}
	}
	for _, watcher := range srv.watchers {
		if _, rest, named := strings.Cut(payload, watcher.id); w.Missed || named && (!watcher.endOnly || strings.HasPrefix(rest, endMark)) {
			watcher.notify(nil)
		}
	}
}

// tidyLoop frees what idle servers hold, and finds what lost hints left undone.
func (s *Service) tidyLoop(ctx context.Context) {
	ticker := time.NewTicker(tidyInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		linked := s.forgetIdle()
		for p := range store.Partition(store.Partitions) {
			for batch := range slices.Chunk(linked[p], 512) {
				s.recheck(ctx, p, batch)
			}
		}
	}
}

// forgetIdle returns the servers whose queues another gateway may have changed.
func (s *Service) forgetIdle() (linked [store.Partitions][]*server) {
	var cancels []func()
	s.mu.Lock()
	for id, srv := range s.servers {
		if srv.link != nil && s.Store.Shared() {
			linked[srv.partition] = append(linked[srv.partition], srv)
		}
		if srv.used || len(srv.ops) > 0 {
			srv.used = false
			continue
		}
		srv.cache, srv.agent, srv.agentBytes, srv.ops, srv.agentKey, srv.queueKey = nil, nil, nil, nil, "", ""
		if srv.link == nil && len(srv.watchers) == 0 {
			delete(s.servers, id)
			if srv.unsubscribe != nil {
				cancels = append(cancels, srv.unsubscribe)
			}
		}
	}
	s.mu.Unlock()
	for _, cancel := range cancels {
		cancel()
	}
	return linked
}

func (s *Service) recheck(ctx context.Context, p store.Partition, servers []*server) {
	keys := make([]string, len(servers))
	for i, srv := range servers {
		keys[i] = queueKey(srv.id)
	}
	queues, err := s.Store.Get(ctx, p, keys...)
	if err != nil {
		return // the next round tries again
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, srv := range servers {
		if v := queues[i].Version; v != srv.queueSeen && srv.link != nil {
			if srv.queueSeen = v; v != 0 {
				srv.link.wake()
			}
		}
	}
}
