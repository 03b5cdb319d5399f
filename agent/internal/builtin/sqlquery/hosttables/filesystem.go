package hosttables

import (
	"context"
	"slices"

	"github.com/shirou/gopsutil/v4/common"
	"github.com/shirou/gopsutil/v4/disk"
	"golang.org/x/sync/singleflight"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/internal/base/rows"
)

// isIgnored reports whether the filesystem table leaves out a type of file system. The kernel's virtual file systems
// store nothing, measuring autofs would mount something, and images such as squashfs are always full.
func isIgnored(kind string) bool {
	return slices.Contains([]string{
		"autofs", "binfmt_misc", "bpf", "cgroup", "cgroup2", "configfs", "debugfs", "devfs", "devpts", "devtmpfs", "efivarfs", "fusectl",
		"hugetlbfs", "iso9660", "mqueue", "nsfs", "proc", "pstore", "securityfs", "squashfs", "sysfs", "tracefs",
	}, kind)
}

// visible leaves out each mount that a later one covers.
func visible(all []disk.PartitionStat) []disk.PartitionStat {
	last := map[string]int{}
	for i, p := range all {
		last[p.Mountpoint] = i
	}
	var shown []disk.PartitionStat
	for i, p := range all {
		if last[p.Mountpoint] == i && !isIgnored(p.Fstype) {
			shown = append(shown, p)
		}
	}
	return shown
}

func (m *Machine) filesystems(ctx context.Context, yield yielder) error {
	all, err := mounts(ctx)
	if err != nil {
		return err
	}
	m.measure(ctx, visible(all), disk.Usage, yield)
	return nil
}

// measure yields a row for each mount, with NULL sizes for a mount that does not answer in time. A call to a dead
// NFS server cannot be interrupted, so each mount has at most one call in flight.
func (m *Machine) measure(ctx context.Context, mounts []disk.PartitionStat, usageOf func(string) (*disk.UsageStat, error), yield yielder) {
	ctx, cancel := context.WithTimeout(ctx, service.HostProbe)
	defer cancel()
	answers := make([]<-chan singleflight.Result, len(mounts))
	for i, p := range mounts {
		answers[i] = m.mounts.DoChan(p.Mountpoint, func() (any, error) { return usageOf(p.Mountpoint) })
	}
	for i, p := range mounts {
		var answer singleflight.Result
		select {
		case answer = <-answers[i]:
		case <-ctx.Done():
			if len(answers[i]) > 0 {
				answer = <-answers[i]
			}
		}
		var total, used, free, full, inodes, inodesUsed rows.Value
		if u, _ := answer.Val.(*disk.UsageStat); u != nil {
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

// mounts lists the agent's own mounts. By default gopsutil lists those of process 1, which the agent may not see in
// a container or in systemd's sandbox.
func mounts(ctx context.Context) ([]disk.PartitionStat, error) {
	own := common.EnvMap{common.HostProcMountinfo: "/proc/self/mountinfo"}
	return disk.PartitionsWithContext(context.WithValue(ctx, common.EnvKey, own), true)
}
