package supervisor

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/coreos/go-systemd/v22/dbus"
	godbus "github.com/godbus/dbus/v5"

	"github.com/yakgate/yakgate/agent/internal/process"
)

// underSystemd is the variable that systemd sets for a service.
const underSystemd = "INVOCATION_ID"

// scope is the name of a job's systemd scope, or empty if the job has none.
type scope string

// connectToSystemd uses systemd's own socket, which needs root and no message bus. It returns nil unless the agent
// is a service.
func connectToSystemd(ctx context.Context) *dbus.Conn {
	if os.Getenv(underSystemd) == "" || os.Geteuid() != 0 {
		return nil
	}
	conn, err := dbus.NewSystemdConnectionContext(ctx)
	if err != nil {
		return nil
	}
	return conn
}

// enterScope moves this process into a new scope, if systemd allows that.
func enterScope(jobID string) scope {
	ctx, cancel := context.WithTimeout(context.Background(), ScopeWait)
	defer cancel()
	conn := connectToSystemd(ctx)
	if conn == nil {
		return ""
	}
	defer conn.Close()

	// The process ID keeps the name apart from that of an earlier run of the key, whose daemons may still run.
	unit := fmt.Sprintf("yak-job-%s-%d.scope", jobID, os.Getpid())
	properties := []dbus.Property{
		dbus.PropDescription("yakgate job " + jobID), dbus.PropPids(uint32(os.Getpid())),
		property("CollectMode", "inactive-or-failed"),
	}
	// The scope is in the agent's slice, so that limits on that slice hold for jobs too. At a shutdown of the host it
	// is stopped after the agent, which first lets its jobs finish.
	if slice, service := ownUnits(); slice != "" && service != "" {
		limits, err := unitLimits(ctx, conn, service)
		if err != nil {
			return ""
		}
		properties = slices.Concat(properties, limits, []dbus.Property{dbus.PropSlice(slice), dbus.PropBefore(service)})
	}
	// Since version 253, systemd stops a whole scope if one process runs out of memory, unless it is told not to.
	// Earlier versions refuse that property.
	for _, all := range [][]dbus.Property{append(properties, property("OOMPolicy", "continue")), properties} {
		done := make(chan string, 1)
		// In any other mode, the start would wait for an agent that is stopping, and that agent would wait for the job.
		if _, err := conn.StartTransientUnitContext(ctx, unit, "ignore-dependencies", all, done); err == nil {
			select {
			case <-done:
			case <-ctx.Done():
			}
			break
		}
	}
	if !scope(unit).holds(os.Getpid()) {
		return ""
	}
	return scope(unit)
}

func property(name, value string) dbus.Property {
	return dbus.Property{Name: name, Value: godbus.MakeVariant(value)}
}

// unitsOf returns the names in the paths of a process's cgroups, of either version.
func unitsOf(pid int) []string {
	text, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/cgroup") // A process that is gone has none.
	return strings.FieldsFunc(string(text), func(r rune) bool { return r == '/' || r == '\n' })
}

// ownUnits returns the slice and the service that this process is in.
func ownUnits() (slice, service string) {
	units := unitsOf(os.Getpid())
	for i := len(units) - 1; i > 0; i-- {
		if strings.HasSuffix(units[i], ".service") && strings.HasSuffix(units[i-1], ".slice") {
			return units[i-1], units[i]
		}
	}
	return "", ""
}

func (s scope) holds(pid int) bool { return slices.Contains(unitsOf(pid), string(s)) }

// others lists the live processes in the scope, except for this one.
func (s scope) others() []process.Info {
	if s == "" {
		return nil
	}
	return slices.DeleteFunc(process.List(), func(p process.Info) bool { return p.PID == os.Getpid() || !s.holds(p.PID) })
}

// HostIsStopping reports whether systemd is shutting the host down, which ends every scope.
func HostIsStopping() bool {
	ctx, cancel := context.WithTimeout(context.Background(), ScopeWait)
	defer cancel()
	conn := connectToSystemd(ctx)
	if conn == nil {
		return false
	}
	defer conn.Close()
	state, err := conn.SystemStateContext(ctx)
	return err == nil && state.Value.Value() == "stopping"
}
