package host

import (
	"context"

	"github.com/shirou/gopsutil/v4/cpu"
	"github.com/shirou/gopsutil/v4/disk"
	"github.com/shirou/gopsutil/v4/mem"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// load measures CPU, memory and disk use. A figure that cannot be read stays zero.
func (h *Host) load(ctx context.Context) *agentv1.SystemLoad {
	load := &agentv1.SystemLoad{}
	h.loadMu.Lock()
	if times, err := cpu.TimesWithContext(ctx, false); err == nil && len(times) > 0 {
		load.CpuPercent = h.cpu.read(times[0])
	}
	h.loadMu.Unlock()
	if m, err := mem.VirtualMemoryWithContext(ctx); err == nil && m.Total > 0 {
		load.MemoryPercent, load.MemoryTotalBytes = m.UsedPercent, m.Total
	}
	if d, err := disk.UsageWithContext(ctx, "/"); err == nil && d.Total > 0 {
		load.DiskPercent, load.DiskTotalBytes = d.UsedPercent, d.Total
	}
	load.Disks = h.disks.read(ctx)
	return load
}

// cpuMeter measures the share of time that the CPUs were busy since its last reading, or since boot at first.
// gopsutil's own meter is not used, because all the agents in a process would share its state.
type cpuMeter struct{ busy, total, percent float64 }

func (m *cpuMeter) read(t cpu.TimesStat) float64 {
	busy := t.User + t.Nice + t.System + t.Irq + t.Softirq + t.Steal
	total := busy + t.Idle + t.Iowait
	// The kernel counts in ticks of 10 ms, so a shorter time would be mostly noise.
	const leastSeconds = 0.1
	if total-m.total >= leastSeconds {
		m.percent = min(max(100*(busy-m.busy)/(total-m.total), 0), 100)
	} else if total >= m.total {
		return m.percent
	}
	m.busy, m.total = busy, total
	return m.percent
}
