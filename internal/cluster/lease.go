package cluster

import (
	"context"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/store"
)

// Lease is a worker's handle on one partition. It exists only in memory, and lasts from when this gateway gains the
// partition until it loses it. Only the worker's Round may call its methods, except Notify.
type Lease struct {
	Partition store.Partition

	wake notify.Signal
	next time.Duration // the wait after the current round

	running sync.WaitGroup
	mu      sync.Mutex // guards tasks
	tasks   map[string]context.CancelFunc
}

// RunAgain brings the next round forward, to at most this long after the current one.
func (l *Lease) RunAgain(after time.Duration) { l.next = min(l.next, after) }

// Notify starts a round as soon as possible, as a hint does.
func (l *Lease) Notify() { l.wake.Notify() }

// Go starts a task that outlives the round, unless one with the same key is still running.
// Pass the round's context, so that the task ends with the lease. The next lease of the
// partition begins only after every task has returned.
func (l *Lease) Go(ctx context.Context, key string, task func(context.Context)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tasks[key] != nil {
		return
	}
	ctx, stop := context.WithCancel(ctx)
	l.tasks[key] = stop
	l.running.Go(func() {
		defer stop()
		task(ctx)
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.tasks, key)
	})
}

// Stop ends the context of each running task whose key matches.
func (l *Lease) Stop(matches func(key string) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for key, stop := range l.tasks {
		if matches(key) {
			stop()
		}
	}
}
