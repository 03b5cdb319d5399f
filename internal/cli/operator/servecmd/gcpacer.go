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
	// quietPercent is GOGC for a gateway that has been quiet for quietSamples in a row.
	quietPercent = 25
	// quietGap is the least time wanted between a quiet gateway's collections. GOGC is raised
	// to keep it, up to Go's default of 100.
	quietGap       = 10 * time.Second
	quietSamples   = 12
	sampleInterval = 250 * time.Millisecond
)

// pacer chooses GOGC from how fast the heap is being used.
type pacer struct {
	allocated uint64
	// recent is what was allocated between two quiet samples, as a running mean.
	recent uint64
	// busySamples counts down to quiet.
	busySamples int
}

// sample takes the live bytes and the total ever allocated, and returns the GOGC to use.
// release is true when a busy period has just ended.
func (p *pacer) sample(kept, allocated uint64) (percent int, release bool) {
	const leastKept = 4 << 20 // The runtime's least heap size.
	kept = max(kept, leastKept)
	used := allocated - p.allocated
	p.allocated = allocated
	switch {
	// A busy period lasts until very little is allocated, because ending it costs two collections.
	case used > min(kept/4, busyRoom/2), p.busySamples > 0 && used > kept/32:
		p.busySamples, p.recent = quietSamples, 0
	case p.busySamples > 0:
		p.busySamples--
		release = p.busySamples == 0
	default:
		p.recent = (3*p.recent + used) / 4
	}
	if p.busySamples == 0 {
		return int(min(max(100*p.recent*uint64(quietGap/sampleInterval)/kept, quietPercent), 100)), release
	}
	return int(max(100, 100*busyRoom/kept)), false
}

// paceGC sets the process's GOGC until ctx ends, unless the operator has.
func paceGC(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	ticker := time.NewTicker(sampleInterval)
	defer ticker.Stop()
	var p pacer
	for current := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		metrics.Read(samples)
		percent, release := p.sample(samples[0].Value.Uint64()+samples[1].Value.Uint64(), samples[2].Value.Uint64())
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
