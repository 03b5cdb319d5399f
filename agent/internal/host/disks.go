package host

import (
	"cmp"
	"context"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/shirou/gopsutil/v4/disk"

	"github.com/yakgate/yakgate/agent/internal/mounts"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// diskMeter measures the local file systems for heartbeats.
type diskMeter struct {
	meter mounts.Meter

	mu   sync.Mutex // guards last
	last []*agentv1.Disk
}

// read returns the fullest file systems, the fullest first.
func (m *diskMeter) read(ctx context.Context) []*agentv1.Disk {
	all, err := mounts.List(ctx)
	if err != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.last
	}
	return m.measure(ctx, all, usageOfFolder)
}

// measure reuses the last figures of a file system that does not answer. If that file system were left out, the
// gateway would treat it as unmounted, and clear its problem.
func (m *diskMeter) measure(ctx context.Context, all []disk.PartitionStat, usageOf mounts.UsageFunc) []*agentv1.Disk {
	ctx, cancel := context.WithTimeout(ctx, DiskProbe)
	defer cancel()
	local := slices.DeleteFunc(slices.Clone(all), func(p disk.PartitionStat) bool { return !isLocalAndWritable(p) })
	local = local[:min(len(local), MeasuredMounts)]
	usages := m.meter.Measure(ctx, local, usageOf)

	m.mu.Lock()
	defer m.mu.Unlock()
	var disks []*agentv1.Disk
	listed := map[string]bool{} // by device, so that a file system with several mount points is listed once
	for i, p := range local {
		d := m.describe(strings.ToValidUTF8(p.Mountpoint, "\uFFFD"), usages[i])
		if d.GetTotalBytes() > 0 && !listed[p.Device] {
			listed[p.Device] = strings.HasPrefix(p.Device, "/")
			disks = append(disks, d)
		}
	}
	fullness := func(d *agentv1.Disk) float64 { return max(d.GetUsedPercent(), d.GetInodesUsedPercent()) }
	slices.SortStableFunc(disks, func(a, b *agentv1.Disk) int { return cmp.Compare(fullness(b), fullness(a)) })
	m.last = slices.Clip(disks[:min(len(disks), ListedDisks)])
	return m.last
}

// describe returns the last figures, or nil, if there is no usage. Its caller holds mu.
func (m *diskMeter) describe(mountPoint string, u *disk.UsageStat) *agentv1.Disk {
	if u != nil {
		return &agentv1.Disk{
			MountPoint: mountPoint, UsedPercent: u.UsedPercent, InodesUsedPercent: u.InodesUsedPercent, TotalBytes: u.Total,
		}
	}
	if i := slices.IndexFunc(m.last, func(d *agentv1.Disk) bool { return d.GetMountPoint() == mountPoint }); i >= 0 {
		return m.last[i]
	}
	return nil
}

// usageOfFolder gives no size for a single file that is mounted, such as a container's /etc/hosts.
func usageOfFolder(mountPoint string) (*disk.UsageStat, error) {
	if info, err := os.Stat(mountPoint); err != nil || !info.IsDir() {
		return new(disk.UsageStat), err
	}
	return disk.Usage(mountPoint)
}

// remoteTypes are the file systems whose space is on another machine.
var remoteTypes = []string{
	"9p", "afs", "beegfs", "ceph", "cifs", "coda", "fuse", "glusterfs", "gpfs", "lustre", "ncpfs", "nfs", "nfs4",
	"smb3", "smbfs", "vboxsf", "virtiofs",
}

func isLocalAndWritable(p disk.PartitionStat) bool {
	under := func(folder string) bool { return strings.HasPrefix(p.Mountpoint+"/", folder+"/") }
	switch {
	case slices.Contains(p.Opts, "ro"):
		return false
	case p.Mountpoint == "/":
		return true
	case p.Fstype == "overlay": // It is a container's view of a file system that is listed itself.
		return false
	case under("/dev"), under("/proc"), under("/sys"):
		return false
	}
	return !slices.Contains(remoteTypes, p.Fstype) && !strings.HasPrefix(p.Fstype, "fuse.")
}
