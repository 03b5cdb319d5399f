package redisstore

import "time"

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

// gatherReads gathers a batch of reads. Connections take turns at that, or they would split a burst between them.
func (n *node) gatherReads(batch []*call, queue chan *call) []*call {
	n.gathering <- struct{}{}
	defer func() { <-n.gathering }()
	batch = n.gather(batch, queue)
	if len(batch) > 0 && n.health.Load().distant() {
		time.Sleep(burstTime)
		batch = fillBatch(batch, queue)
	}
	return batch
}

// gatherDistantReads is gatherReads, but takes no read while the node is near.
func (n *node) gatherDistantReads(batch []*call, queue chan *call) []*call {
	for h := n.health.Load(); !h.distant(); h = n.health.Load() {
		select {
		case <-n.ctx.Done():
			return nil
		case <-h.replaced:
		}
	}
	return n.gatherReads(batch, queue)
}
