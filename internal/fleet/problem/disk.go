package problem

import (
	"fmt"
	"math"
	"slices"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// TrimDisks drops the file systems of a report that are past the limits. It changes load, which may be nil.
func TrimDisks(load *agentv1.SystemLoad) {
	if load == nil {
		return
	}
	disks := slices.DeleteFunc(load.GetDisks(), func(d *agentv1.Disk) bool {
		return d.GetMountPoint() == "" || len(d.GetMountPoint()) > wirelimit.NameBytes
	})
	if len(disks) > ReportedDisks {
		disks = slices.Clone(disks[:ReportedDisks])
	}
	load.Disks = disks
}

func fullness(d *agentv1.Disk) float64 { return max(d.GetUsedPercent(), d.GetInodesUsedPercent()) }

func diskChanges(s State, load *agentv1.SystemLoad) (changes []Change) {
	disks := load.GetDisks()
	if len(disks) == 0 {
		if load.GetDiskTotalBytes() == 0 && load.GetDiskPercent() == 0 {
			return nil // The agent has not measured any disk.
		}
		// An agent of v0.1.0 reports only its root file system.
		disks = []*agentv1.Disk{{MountPoint: "/", UsedPercent: load.GetDiskPercent()}}
	}
	for _, d := range disks {
		if fullness(d) >= DiskFullPercent && s.MayStart(DiskFull, d.GetMountPoint()) {
			changes = append(changes, Change{Start, DiskFull, d.GetMountPoint(), diskMessage(d)})
		}
	}
	for _, p := range s.Open {
		if p.GetKind() != DiskFull {
			continue
		}
		if action, over := diskIsOver(disks, p.GetSubject()); over {
			changes = append(changes, Change{Action: action, Kind: DiskFull, Subject: p.GetSubject()})
		}
	}
	return changes
}

// diskIsOver reports whether a list of file systems shows that one of them has no problem.
func diskIsOver(disks []*agentv1.Disk, mountPoint string) (_ Action, over bool) {
	i := slices.IndexFunc(disks, func(d *agentv1.Disk) bool { return d.GetMountPoint() == mountPoint })
	if i < 0 && len(disks) < ReportedDisks {
		return Remove, true
	}
	if i < 0 {
		i = len(disks) - 1 // The list may be cut, and what is cut off is no fuller than its last entry.
	}
	return Recover, fullness(disks[i]) < DiskClearPercent
}

func diskMessage(d *agentv1.Disk) string {
	what := "space"
	if d.GetInodesUsedPercent() > d.GetUsedPercent() {
		what = "inodes"
	}
	return fmt.Sprintf("the file system %s is nearly full: it reached %.0f%% of its %s",
		d.GetMountPoint(), math.Floor(min(fullness(d), 100)), what)
}
