package chaos

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// near and far are the round trips between a gateway and Redis.
const near, far = 2 * time.Millisecond, 25 * time.Millisecond

// atDistances gives the gateways a round trip to Redis each, in turn.
func atDistances(route func(*testing.T) (string, links), roundTrips ...time.Duration) func(*testing.T) (string, links) {
	next := 0
	return func(t *testing.T) (string, links) {
		url, proxies := route(t)
		for _, proxy := range proxies {
			proxy.Delay(roundTrips[next%len(roundTrips)])
		}
		next++
		return url, proxies
	}
}

// probeProgress enqueues for one server through a gateway without a pause. It notes a stall in the
// history unless the first jobs end within a time, while the enqueues go on.
func (s *site) probeProgress(gateway int, within time.Duration) {
	const jobs = 30
	g, ping := s.gateways[gateway], &apiv1.EnqueueJobRequest{ServerId: s.serverIDs[0], Type: "PING"}
	ctx, stop := context.WithTimeout(s.t.Context(), within)
	var enqueuer sync.WaitGroup
	defer enqueuer.Wait()
	defer stop()
	awaited := make(chan string, 1)
	enqueuer.Go(func() {
		defer close(awaited)
		for accepted := 0; ctx.Err() == nil; {
			if job, err := g.Client.Enqueue(ctx, ping); err == nil {
				if accepted++; accepted == jobs {
					awaited <- job.GetId()
				}
			}
		}
	})
	if _, err := g.Client.Wait(ctx, <-awaited); err != nil {
		s.record(func(h *history) {
			h.stalls = append(h.stalls, fmt.Sprintf("%d jobs through gateway-%d did not end within %s: %v", jobs, gateway, within, err))
		})
	}
}

func TestCheckerFindsAStallOnlyWithOneQueueRecordAndNoLocks(t *testing.T) {
	realGateway := harness.Binary(t, "yakgate")
	t.Parallel()
	agentProgram := build(t, witnessProgram)
	stalls := func(t *testing.T, gatewayProgram string, within time.Duration) []string {
		redis := testbed.Redis(t)
		route := func(t *testing.T) (string, links) {
			proxy := testbed.Proxy(t, redis.Addr)
			return "redis://" + proxy.Addr, links{proxy}
		}
		s := startSite(t, layout{
			gateways: 2, hosts: 1, agentsEach: 1, firstOnly: true, heartbeat: 10 * time.Second,
			store: atDistances(route, 4*far, far), gatewayProgram: gatewayProgram, agentProgram: agentProgram,
		})
		s.probeProgress(1, within)
		return s.history.check().violations[noProgress]
	}
	t.Run("with both", func(t *testing.T) {
		if found := stalls(t, realGateway, testbed.Timeout); len(found) > 0 {
			t.Error(found)
		}
	})
	t.Run("without", func(t *testing.T) {
		if found := stalls(t, build(t, gatewayProgram, oneQueueRecord, takeNoLocks), 10*time.Second); len(found) == 0 {
			t.Error("the checker missed the stall")
		}
	})
}
