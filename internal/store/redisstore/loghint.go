package redisstore

import (
	"sync"
	"time"
)

// logHints limits how often a partition hints store.LogTopic, to once in each RedisLogHint. A busy partition
// would otherwise send a hint with each commit, and have every other gateway read the log as often.
type logHints struct {
	mu sync.Mutex
	// next is the earliest time of the next hint. owed says that a timer will send one then.
	next time.Time
	owed bool
}

// take reports whether a commit that is about to be sent should carry the hint itself.
func (h *logHints) take() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	if h.owed || now.Before(h.next) {
		return false
	}
	h.next = now.Add(RedisLogHint)
	return true
}

// owe has publish called when the next hint is due, for a commit that did not carry one.
func (h *logHints) owe(publish func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.owed {
		return
	}
	h.owed = true
	time.AfterFunc(time.Until(h.next), func() {
		h.mu.Lock()
		h.owed, h.next = false, time.Now().Add(RedisLogHint)
		h.mu.Unlock()
		publish()
	})
}
