package redisstore

import (
	"time"

	"github.com/yakgate/yakgate/internal/base/backoff"
)

// A connection has one round trip under way at a time. With a distant Redis the background work keeps it
// busy, so a read would first wait for another's reply. A read of all partitions would also take two round
// trips, because its first call would leave alone. So a distant node gets more connections for reads, and
// each waits a moment for the rest of a burst. A near node does better with one connection and large batches.

const (
	// distantRoundTrip is the round trip from which a node counts as distant.
	distantRoundTrip = 5 * time.Millisecond
	// distantReaders is how many connections a distant node has for reads.
	distantReaders = 4
	// burstTime is how long the calls of one read of all partitions take to arrive.
	burstTime = 300 * time.Microsecond
)

func (h *health) distant() bool { return h.roundTrip >= distantRoundTrip }

// gatherReads is gather for reads. Senders take turns at it, or they would split a burst between them.
func (s *sender) gatherReads() bool {
	s.n.gathering <- struct{}{}
	defer func() { <-s.n.gathering }()
	if !s.gather() {
		return false
	}
	if s.n.health.Load().distant() {
		time.Sleep(burstTime)
		s.batch = fillBatch(s.batch, s.queue)
	}
	return true
}

// gatherDistantReads is gatherReads, but takes no read while the node is near. It also takes none until it
// is connected, because Redis may refuse new connections and still serve the first sender's.
func (s *sender) gatherDistantReads() bool {
	for s.n.ctx.Err() == nil {
		switch h := s.n.health.Load(); {
		case !h.distant():
			select {
			case <-s.n.ctx.Done():
			case <-h.replaced:
			}
		case s.connected() || s.connect() == nil:
			return s.gatherReads()
		default:
			_ = backoff.Sleep(s.n.ctx, RedisRedial) // The loop's condition sees the node's end.
		}
	}
	return false
}
