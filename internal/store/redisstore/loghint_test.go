package redisstore

import (
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestABusyLogIsHintedAtAPaceAndOnceMoreAfterItsLastCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var pace logHints
		var mu sync.Mutex
		var hinted []time.Duration
		began := time.Now()
		hint := func() {
			mu.Lock()
			defer mu.Unlock()
			hinted = append(hinted, time.Since(began))
		}
		commit := func() {
			if pace.take() {
				hint()
			} else {
				pace.owe(hint)
			}
		}
		for time.Since(began) < 5*RedisLogHint/2 {
			commit()
			time.Sleep(RedisLogHint * 7 / 100)
		}
		time.Sleep(10*RedisLogHint - time.Since(began))
		commit()
		mu.Lock()
		defer mu.Unlock()
		if want := []time.Duration{0, RedisLogHint, 2 * RedisLogHint, 3 * RedisLogHint, 10 * RedisLogHint}; !slices.Equal(hinted, want) {
			t.Errorf("hints went out at %v, want %v", hinted, want)
		}
	})
}
