// Package mounts lists and measures the host's mounted file systems. No caller waits longer than its context
// allows for a file system that hangs.
package mounts

import (
	"context"
	"slices"
	"sync"

	"github.com/shirou/gopsutil/v4/common"
	"github.com/shirou/gopsutil/v4/disk"
)

// isIgnored reports whether List leaves out a type of file system. The kernel's virtual file systems
// store nothing, measuring autofs would mount something, and images such as squashfs are always full.
func isIgnored(kind string) bool {
	return slices.Contains([]string{
		"autofs", "binfmt_misc", "bpf", "cgroup", "cgroup2", "configfs", "debugfs", "devfs", "devpts", "devtmpfs", "efivarfs", "fusectl",
		"hugetlbfs", "iso9660", "mqueue", "nsfs", "proc", "pstore", "securityfs", "squashfs", "sysfs", "tracefs",
	}, kind)
}

// List returns the agent's own mounts that store files. It leaves out each mount that a later one covers.
func List(ctx context.Context) ([]disk.PartitionStat, error) {
	// By default gopsutil lists the mounts of process 1, which the agent may not see in a container or in
	// systemd's sandbox.
	own := common.EnvMap{common.HostProcMountinfo: "/proc/self/mountinfo"}
	all, err := disk.PartitionsWithContext(context.WithValue(ctx, common.EnvKey, own), true)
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
	return shown, err
}

// UsageFunc measures the file system at a mount point, as disk.Usage does.
type UsageFunc func(mountPoint string) (*disk.UsageStat, error)

// Meter measures file systems. A call to a dead NFS server cannot be interrupted, so each mount has at most
// one call in flight. The zero Meter is ready to use, and is safe for concurrent use.
type Meter struct {
	mu    sync.Mutex // guards calls
	calls map[string]*call
}

// call is one measurement. usage may be read once done is closed.
type call struct {
	done  chan struct{}
	usage *disk.UsageStat
}

// Measure returns the usage of each mount. It is nil for a mount that fails, or has not answered when ctx ends.
func (m *Meter) Measure(ctx context.Context, mounts []disk.PartitionStat, usageOf UsageFunc) []*disk.UsageStat {
	calls := make([]*call, len(mounts))
	for i, p := range mounts {
		calls[i] = m.start(p.Mountpoint, usageOf)
	}
	for _, c := range calls {
		select {
		case <-c.done:
		case <-ctx.Done():
		}
	}
	usages := make([]*disk.UsageStat, len(mounts))
	for i, c := range calls {
		select {
		case <-c.done:
			usages[i] = c.usage
		default:
		}
	}
	return usages
}

// start begins to measure a mount, or returns the call that is in flight.
func (m *Meter) start(mountPoint string, usageOf UsageFunc) *call {
	m.mu.Lock()
	defer m.mu.Unlock()
	if c := m.calls[mountPoint]; c != nil {
		return c
	}
	if m.calls == nil {
		m.calls = map[string]*call{}
	}
	c := &call{done: make(chan struct{})}
	m.calls[mountPoint] = c
	go func() {
		defer close(c.done)
		if usage, err := usageOf(mountPoint); err == nil {
			c.usage = usage
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.calls, mountPoint)
	}()
	return c
}
