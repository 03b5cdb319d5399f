package gateway

import (
	"context"
	"path/filepath"
	"time"

	"github.com/yakgate/yakgate/internal/base/diskspace"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
)

// newReserve returns the room that a data folder holds back for its audit files and its profile. The
// embedded store has a reserve of its own.
func newReserve(dataDir string) *diskspace.Reserve {
	return diskspace.NewReserve(filepath.Join(dataDir, "reserve"))
}

// refillReserve makes the data folder's reserve, and makes it whole again after the disk was full.
func (s *Server) refillReserve(ctx context.Context) error {
	round := func(_ context.Context, l *cluster.Lease) error {
		if l.Partition != store.System {
			return nil // There is one reserve for all partitions.
		}
		return s.reserve.Refill()
	}
	return s.cluster.RunWorker(ctx, cluster.Worker{
		Name: "disk-reserve", Interval: 30 * time.Second, AllPartitions: true, Round: round,
	})
}
