package host

import (
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shirou/gopsutil/v4/disk"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func mountPoints(disks []*agentv1.Disk) (points []string) {
	for _, d := range disks {
		points = append(points, d.GetMountPoint())
	}
	return points
}

func TestEachLocalWritableFileSystemIsListedOnceTheFullestFirst(t *testing.T) {
	all := []disk.PartitionStat{
		{Mountpoint: "/", Device: "/dev/vda", Fstype: "ext4"},
		{Mountpoint: "/data", Device: "/dev/vdb", Fstype: "xfs"},
		{Mountpoint: "/srv/bound", Device: "/dev/vdb", Fstype: "xfs"},
		{Mountpoint: "/run", Device: "tmpfs", Fstype: "tmpfs"},
		{Mountpoint: "/tmp", Device: "tmpfs", Fstype: "tmpfs"},
		{Mountpoint: "/sys/fs/cgroup", Device: "tmpfs", Fstype: "tmpfs"},
		{Mountpoint: "/image", Device: "/dev/loop0", Fstype: "ext4", Opts: []string{"ro"}},
		{Mountpoint: "/var/lib/docker/merged", Device: "overlay", Fstype: "overlay"},
		{Mountpoint: "/nfs", Device: "host:/", Fstype: "nfs4"},
		{Mountpoint: "/remote", Device: "host:", Fstype: "fuse.sshfs"},
	}
	usages := map[string]disk.UsageStat{"/data": {UsedPercent: 70}, "/tmp": {InodesUsedPercent: 95}, "/": {UsedPercent: 10}}
	disks := new(diskMeter).measure(t.Context(), all, func(mountPoint string) (*disk.UsageStat, error) {
		usage := usages[mountPoint]
		usage.Total = 1
		return &usage, nil
	})
	if got := mountPoints(disks); !slices.Equal(got, []string{"/tmp", "/data", "/", "/run"}) {
		t.Errorf("it lists %q", got)
	}
}

func TestOnlyTheFullestOfManyFileSystemsAreListed(t *testing.T) {
	var all []disk.PartitionStat
	for i := range 100 {
		all = append(all, disk.PartitionStat{Mountpoint: fmt.Sprint("/", i)})
	}
	disks := new(diskMeter).measure(t.Context(), all, func(mountPoint string) (*disk.UsageStat, error) {
		usage := &disk.UsageStat{Total: 1}
		_, err := fmt.Sscan(mountPoint[1:], &usage.UsedPercent)
		return usage, err
	})
	if got := mountPoints(disks); len(got) != ListedDisks || got[0] != "/99" {
		t.Errorf("it lists %q", got)
	}
}

func TestAFileSystemThatHangsKeepsItsLastFiguresAndIsAskedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int32
		usage := func(mountPoint string) (*disk.UsageStat, error) {
			if mountPoint == "/data" && asked.Add(1) > 1 {
				<-t.Context().Done()
			}
			return &disk.UsageStat{Total: 1, UsedPercent: 95}, nil
		}
		var m diskMeter
		for range 4 {
			began := time.Now()
			disks := m.measure(t.Context(), []disk.PartitionStat{{Mountpoint: "/data"}, {Mountpoint: "/"}}, usage)
			if len(disks) != 2 || disks[0].GetUsedPercent() != 95 || time.Since(began) > DiskProbe {
				t.Errorf("after %s it lists %v", time.Since(began), disks)
			}
		}
		if asked.Load() != 2 {
			t.Errorf("the file system was asked %d times", asked.Load())
		}
	})
}
