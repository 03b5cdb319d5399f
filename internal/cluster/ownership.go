package cluster

import (
	"crypto/sha256"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/store"
)

// owner picks a partition's gateway by rendezvous hashing, so that few partitions move
// when a gateway joins or leaves.
func owner(ids []string, partition byte) string {
	rank := func(id string) string {
		sum := sha256.Sum256(append([]byte(id), partition))
		return string(sum[:])
	}
	return slices.MaxFunc(ids, func(a, b string) int { return strings.Compare(rank(a), rank(b)) })
}

// Owns reports whether this gateway does a partition's background work at this moment.
// It owns none while it cannot use the store. To do such work, use RunWorker.
func (c *Cluster) Owns(p store.Partition) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.storeErr == nil && !c.disowned[p]
}

// Owned lists the partitions that this gateway owns at this moment.
func (c *Cluster) Owned() []store.Partition {
	var owned []store.Partition
	for p := range store.Partition(store.Partitions) {
		if c.Owns(p) {
			owned = append(owned, p)
		}
	}
	return owned
}
