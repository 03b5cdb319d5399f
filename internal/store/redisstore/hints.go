package redisstore

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/store"
)

// topics is this handle's subscriptions in one partition.
type topics struct {
	mu sync.Mutex
	// subscribers counts the subscribers of each topic. idle says since when a topic has had none.
	subscribers map[string]int
	idle        map[string]time.Time
	// pending is the topics that Redis has not been asked for yet.
	pending map[string]bool
}

// Publish implements store.Store.
func (s *Store) Publish(p store.Partition, h store.Hint) {
	s.hub.Wake(p, h.Topic, store.Wake{Payload: h.Payload, Local: true})
	s.publishToOthers(p, h)
}

func (s *Store) publishToOthers(p store.Partition, h store.Hint) {
	n := s.primaryOf(p)
	if n.health.Load().unreachable {
		return
	}
	publish := command("spublish", s.keys[p].channel+h.Topic, s.sender+string(h.Payload))
	select {
	case n.reads <- &call{commands: []*redis.Cmd{publish}}:
	default:
	}
}

// Subscribe implements store.Store. Local hints arrive at once. So do other handles' hints, if this
// handle is still subscribed to the topic in Redis. Otherwise they arrive after a Missed wake.
func (s *Store) Subscribe(p store.Partition, topic string, wake func(store.Wake)) (cancel func()) {
	leave := s.hub.Subscribe(p, topic, wake)
	t := &s.topics[p]
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, known := t.subscribers[topic]; !known {
		t.pending[topic] = true
		s.primaryOf(p).subscribe.Notify()
	}
	t.subscribers[topic]++
	delete(t.idle, topic)
	return sync.OnceFunc(func() {
		leave()
		t.mu.Lock()
		defer t.mu.Unlock()
		t.subscribers[topic]--
		if t.subscribers[topic] > 0 {
			return
		}
		if t.pending[topic] {
			delete(t.pending, topic)
			delete(t.subscribers, topic)
		} else {
			t.idle[topic] = time.Now()
		}
	})
}

// listen keeps a pub/sub connection for the partitions that the node owns.
func (n *node) listen() {
	reconnect := backoff.Policy{First: retryPause, Max: pollEvery}
	failures := 0
	for n.ctx.Err() == nil {
		began := time.Now()
		err := n.session()
		if err == nil || n.ctx.Err() != nil {
			continue
		}
		n.s.log.Debug("the pub/sub connection broke", "address", n.addr, "error", err)
		n.s.relocate.Notify()
		if time.Since(began) > 5*pollEvery {
			failures = 0
		}
		failures++
		select {
		case <-n.ctx.Done():
		case <-n.reassigned:
		case <-time.After(reconnect.Delay(failures)):
		}
	}
}

// session is the life of one pub/sub connection. It ends without an error when
// the node gains or loses a partition.
func (n *node) session() error {
	select {
	case <-n.reassigned: // Drop a pending notification, because the primaries are read next.
	default:
	}
	owns := false
	for p := range store.Partition(store.Partitions) {
		owns = owns || n.s.primaryOf(p) == n
	}
	if !owns {
		select {
		case <-n.ctx.Done():
		case <-n.reassigned:
		}
		return nil
	}
	c, err := n.s.connect(n.connections(), n.addr, n.s.login, 0)
	if err != nil {
		return err
	}
	c.socket.idleTimeout = pollEvery + 2*RedisSilence
	l := &listener{node: n, pubsub: c.SSubscribe(n.ctx)}
	var reader sync.WaitGroup
	defer func() {
		_ = c.socket.Close()
		_ = l.pubsub.Close()
		reader.Wait()
		c.close()
	}()
	if err := l.pubsub.Ping(n.ctx); err != nil {
		return err
	}
	broken := make(chan error, 1)
	reader.Go(func() { broken <- l.receive() })
	tick := time.NewTicker(pollEvery)
	defer tick.Stop()
	for err = l.join(true); err == nil; {
		select {
		case <-n.reassigned:
			return nil
		case err = <-broken:
		case <-n.subscribe:
			err = l.join(false)
		case <-tick.C:
			err = errors.Join(l.leaveIdle(), l.pubsub.Ping(n.ctx))
		}
	}
	return err
}

type listener struct {
	*node
	pubsub *redis.PubSub
	// leaving counts the channels that were left, and that Redis has not confirmed.
	leaving atomic.Int64
}

// join subscribes to the pending topics, or to all.
func (l *listener) join(all bool) error {
	return l.eachPartition(l.pubsub.SSubscribe, func(t *topics) (names []string) {
		names = slices.Collect(maps.Keys(t.pending))
		if all {
			names = slices.Collect(maps.Keys(t.subscribers))
		}
		clear(t.pending)
		return names
	})
}

func (l *listener) leaveIdle() error {
	return l.eachPartition(l.pubsub.SUnsubscribe, func(t *topics) (names []string) {
		for name, since := range t.idle {
			if time.Since(since) > RedisLinger {
				delete(t.idle, name)
				delete(t.subscribers, name)
				names = append(names, name)
			}
		}
		l.leaving.Add(int64(len(names)))
		return names
	})
}

// eachPartition sends the channels of the topics that pick chooses. It sends one command for
// each partition, because a Cluster refuses channels of different slots in one command.
func (l *listener) eachPartition(send func(context.Context, ...string) error, pick func(*topics) []string) error {
	for p := range store.Partition(store.Partitions) {
		var channels []string
		t := &l.s.topics[p]
		t.mu.Lock()
		if l.s.primaryOf(p) == l.node {
			for _, name := range pick(t) {
				channels = append(channels, l.s.keys[p].channel+name)
			}
		}
		t.mu.Unlock()
		if len(channels) == 0 {
			continue
		}
		if err := send(l.ctx, channels...); err != nil {
			return err
		}
	}
	return nil
}

func (l *listener) receive() error {
	for {
		received, err := l.pubsub.Receive(l.ctx)
		if err != nil {
			return err
		}
		switch m := received.(type) {
		case *redis.Message:
			if len(m.Payload) >= len(l.s.sender) && !strings.HasPrefix(m.Payload, l.s.sender) {
				l.deliver(m.Channel, store.Wake{Payload: []byte(m.Payload[len(l.s.sender):])})
			}
		case *redis.Subscription:
			if m.Kind == "ssubscribe" {
				l.deliver(m.Channel, store.Wake{Missed: true})
			} else if l.leaving.Add(-1) < 0 {
				return errors.New("a channel's slot has moved")
			}
		}
	}
}

func (l *listener) deliver(channel string, w store.Wake) {
	for p := range store.Partition(store.Partitions) {
		if topic, ok := strings.CutPrefix(channel, l.s.keys[p].channel); ok {
			l.s.hub.Wake(p, topic, w)
			return
		}
	}
}
