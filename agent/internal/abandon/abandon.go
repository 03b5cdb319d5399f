// Package abandon lets a job end while a read that it began is still blocked, for example on a dead NFS server.
// Go cannot stop such a read, so its goroutine is left to end by itself. The number of those goroutines is bounded.
package abandon

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// ErrAbandoned is in the error of a call that was left running.
var ErrAbandoned = errors.New("it did not stop, and was abandoned")

// Tracker counts the abandoned calls that are still running, by name. The zero Tracker is ready to use.
type Tracker struct {
	mu      sync.Mutex // guards blocked
	blocked map[string]int
}

func (t *Tracker) add(name string, n int) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.blocked == nil {
		t.blocked = map[string]int{}
	}
	t.blocked[name] += n
	return t.blocked[name]
}

// Call runs do in a goroutine, and returns its result. If do has not returned grace after ctx has ended, Call
// abandons it. So do must change nothing that its caller uses afterwards, and must recover its own panics.
// Call does not run do while AbandonedCalls calls with the same name are still running.
func Call[T any](ctx context.Context, t *Tracker, name string, grace time.Duration, do func() (T, error)) (T, error) {
	var none, value T
	if blocked := t.add(name, 0); blocked >= AbandonedCalls {
		return none, fault.New(fault.Unavailable, "%s is blocked: %d earlier calls of it have not returned; "+
			"look for a mount or a device that hangs on this server", name, blocked)
	}
	var err error
	// One of two things happens: the goroutine hands over its result, or it learns that it was abandoned.
	returned, abandoned := make(chan struct{}), make(chan struct{})
	go func() {
		value, err = do()
		select {
		case returned <- struct{}{}:
		case <-abandoned:
			t.add(name, -1)
		}
	}()
	select {
	case <-returned:
		return value, err
	case <-ctx.Done():
	}
	select {
	case <-returned:
		return value, err
	case <-time.After(grace):
		t.add(name, 1)
		close(abandoned)
		return none, fmt.Errorf("%s: %w", name, ErrAbandoned)
	}
}
