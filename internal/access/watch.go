package access

import (
	"context"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// WatchKey calls end, once, if a key is revoked or expires before stop is called. It checks the key
// each KeyCache, and uses no goroutine in between. A store that cannot be read ends nothing.
// Once stop has returned, end is not called.
func (s *Service) WatchKey(ctx context.Context, tenantID, keyID string, end func(cause error)) (stop func()) {
	var mu sync.Mutex // guards timer and stopped
	var timer *time.Timer
	stopped := false
	check := func() {
		_, err := s.Principal(ctx, tenantID, keyID)
		mu.Lock()
		defer mu.Unlock()
		switch {
		case stopped:
		case fault.Is(err, fault.Unauthorized):
			end(err)
		default:
			timer.Reset(KeyCache)
		}
	}
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(KeyCache, check)
	return func() {
		mu.Lock()
		defer mu.Unlock()
		stopped = true
		timer.Stop()
	}
}
