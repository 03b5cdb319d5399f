// Package hub delivers hints inside one process. A subscription is an entry in a
// map and has no goroutine, and no lock is held while a subscriber runs.
package hub

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/yakgate/yakgate/internal/store"
)

// Hub is ready to use as its zero value.
type Hub struct{ partitions [store.Partitions]partition }

type partition struct {
	mu sync.RWMutex
	// The elements of a slice never change, so it can be walked without the lock.
	topics map[string][]*subscriber
}

type subscriber struct {
	wake      func(store.Wake)
	cancelled atomic.Bool
}

// Subscribe takes effect before it returns.
func (h *Hub) Subscribe(p store.Partition, topic string, wake func(store.Wake)) (cancel func()) {
	part, s := &h.partitions[p], &subscriber{wake: wake}
	part.mu.Lock()
	defer part.mu.Unlock()
	if part.topics == nil {
		part.topics = map[string][]*subscriber{}
	}
	part.topics[topic] = append(part.topics[topic], s)
	return func() {
		if !s.cancelled.Swap(true) {
			part.remove(topic, s)
		}
	}
}

func (part *partition) remove(topic string, s *subscriber) {
	part.mu.Lock()
	defer part.mu.Unlock()
	all := part.topics[topic]
	if len(all) == 1 {
		delete(part.topics, topic)
		return
	}
	i := slices.Index(all, s)
	part.topics[topic] = slices.Concat(all[:i], all[i+1:])
}

// Wake calls the topic's subscribers, each with a payload of its own.
func (h *Hub) Wake(p store.Partition, topic string, w store.Wake) {
	for _, s := range h.subscribers(p, topic) {
		if !s.cancelled.Load() {
			s.wake(store.Wake{Payload: bytes.Clone(w.Payload), Local: w.Local, Missed: w.Missed})
		}
	}
}

// Committed delivers the hints of a commit that this process has applied.
func (h *Hub) Committed(c store.Commit) {
	for _, hint := range c.Hints {
		h.Wake(c.Partition, hint.Topic, store.Wake{Payload: hint.Payload, Local: true})
	}
	if len(c.Events) > 0 {
		h.Wake(c.Partition, store.LogTopic, store.Wake{Local: true})
	}
}

func (h *Hub) subscribers(p store.Partition, topic string) []*subscriber {
	part := &h.partitions[p]
	part.mu.RLock()
	defer part.mu.RUnlock()
	return part.topics[topic]
}
