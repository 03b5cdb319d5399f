package servecmd

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// Go collects when the heap has doubled. That is too often for a busy gateway with
// few agents, and too seldom for a quiet one with many, which would hold twice the
// memory that it uses.
const (
	// busyRoom is the least that a busy gateway may allocate between collections.
	busyRoom = 64 << 20
	// quietPercent is GOGC for one that has been quiet for quietLooks in a row. It
	// gets more, up to Go's own 100, if it would else collect more than every quietGap.
	quietGap     = 10 * time.Second
	quietPercent = 25
	quietLooks   = 12
	lookInterval = 250 * time.Millisecond
)

// pacer chooses GOGC from how fast the heap is being used.
type pacer struct {
	allocated uint64
	// recent is what was allocated between two quiet looks, as a running mean.
	recent uint64
	// busyLooks counts down to quiet.
	busyLooks int
}

// look takes the bytes that a collection must keep, and all that were ever allocated.
// With release, a busy spell has just ended.
func (p *pacer) look(kept, allocated uint64) (percent int, release bool) {
	const leastKept = 4 << 20 // as the runtime reckons too
	kept = max(kept, leastKept)
	used := allocated - p.allocated
	p.allocated = allocated
	switch {
	// A spell lasts until little is allocated, since its end costs two collections.
	case used > min(kept/4, busyRoom/2), p.busyLooks > 0 && used > kept/32:
		p.busyLooks, p.recent = quietLooks, 0
	case p.busyLooks > 0:
		p.busyLooks--
		release = p.busyLooks == 0
	default:
		p.recent = (3*p.recent + used) / 4
	}
	if p.busyLooks == 0 {
		return int(min(max(100*p.recent*uint64(quietGap/lookInterval)/kept, quietPercent), 100)), release
	}
	return int(max(100, 100*busyRoom/kept)), false
}

// paceCollector sets the process's GOGC until ctx ends, unless the operator has.
func paceCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	ticker := time.NewTicker(lookInterval)
	defer ticker.Stop()
	var p pacer
	for current := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		metrics.Read(samples)
		percent, release := p.look(samples[0].Value.Uint64()+samples[1].Value.Uint64(), samples[2].Value.Uint64())
		if percent != current {
			debug.SetGCPercent(percent)
			current = percent
		}
		if release {
			runtime.GC() // pools take two collections to empty
			debug.FreeOSMemory()
		}
	}
}
