package hosttables

import (
	"context"

	"github.com/shirou/gopsutil/v4/disk"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/mounts"
	"github.com/yakgate/yakgate/internal/base/rows"
)

func (m *Machine) filesystems(ctx context.Context, yield yielder) error {
	all, err := mounts.List(ctx)
	if err != nil {
		return err
	}
	m.measure(ctx, all, disk.Usage, yield)
	return nil
}

// measure yields a row for each mount, with NULL sizes for a mount that does not answer in time.
func (m *Machine) measure(ctx context.Context, all []disk.PartitionStat, usageOf mounts.UsageFunc, yield yielder) {
	ctx, cancel := context.WithTimeout(ctx, service.HostProbe)
	defer cancel()
	usages := m.mounts.Measure(ctx, all, usageOf)
	for i, p := range all {
		var total, used, free, full, inodes, inodesUsed rows.Value
		if u := usages[i]; u != nil {
			if u.Total == 0 {
				continue
			}
			// As in df, what is reserved for root counts neither as used nor as free.
			total, used, free = count(u.Total), count(u.Used), count(u.Free)
			full = percent(u.Used, u.Used+u.Free)
			inodes, inodesUsed = count(u.InodesTotal), count(u.InodesUsed)
		}
		if !yield(rows.String(p.Device), rows.String(p.Mountpoint), total, used, free, full, rows.String(p.Fstype), inodes, inodesUsed) {
			return
		}
	}
}
