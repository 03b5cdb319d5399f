// Package systemd reads and changes the state of systemd units through systemctl. It holds no policy: its caller
// decides which units may be touched. A unit's name is never read as an option.
package systemd

import (
	"context"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Client holds the paths of systemd's programs.
type Client struct {
	Systemctl, Journalctl string
}

// Command returns the command line that applies a verb of systemctl to units.
func (c Client) Command(verb string, units ...string) []string {
	return append([]string{c.Systemctl, verb, "--no-ask-password", "--"}, units...)
}

// Status is what systemd says of one unit. The fields are systemd's properties of the same names.
type Status struct {
	// ID is the unit's own name, even if it was asked for by an alias.
	ID                               string
	LoadState, ActiveState, SubState string
	Type, Result, InvocationID       string
	ControlGroup, SuccessAction      string

	CanStart, CanReload, RemainAfterExit                bool
	DefaultDependencies, AllowIsolate, NeedDaemonReload bool

	Requires, WantedBy []string
	// HasJob says that systemd has queued a change of the unit, or is making one.
	HasJob bool
	// ConditionFailed says that the last start was skipped. systemd forgets this if it unloads the unit.
	ConditionFailed bool
	// Sockets are the socket units that start this unit.
	Sockets []string
	// Listen has the addresses of a socket unit.
	Listen []string
	// StopsWithIt are the units that systemd stops when it stops this unit.
	StopsWithIt []string
}

// stopProperties name the units to which a stop spreads.
const stopProperties = "RequiredBy,RequisiteOf,BoundBy,ConsistsOf,PropagatesStopTo"

const properties = "Id,LoadState,ActiveState,SubState,Type,Result,InvocationID,ControlGroup,SuccessAction," +
	"CanStart,CanReload,RemainAfterExit,DefaultDependencies,AllowIsolate,NeedDaemonReload,Requires,WantedBy," +
	"Job,ConditionResult,ConditionTimestampMonotonic,TriggeredBy,Listen," + stopProperties

// Show describes one unit. A unit that does not exist has the LoadState not-found.
func (c Client) Show(ctx context.Context, unit string) (Status, error) {
	statuses, err := c.ShowAll(ctx, []string{unit})
	if err != nil {
		return Status{}, err
	}
	return statuses[0], nil
}

// ShowAll describes each of the units, in order.
func (c Client) ShowAll(ctx context.Context, units []string) ([]Status, error) {
	if len(units) == 0 {
		return nil, nil
	}
	argv := append([]string{c.Systemctl, "show", "--property=" + properties, "--"}, units...)
	output, exitCode, err := process.Output(ctx, argv, UnitStatusBytes)
	if err != nil {
		return nil, err
	}
	statuses := parseStatuses(output)
	if exitCode != 0 || len(statuses) != len(units) {
		return nil, fault.New(fault.ExecutionFailed, "systemctl cannot describe %s: %.300s", units[0], output)
	}
	return statuses, nil
}

// parseStatuses reads the output of systemctl show, in which an empty line separates two units.
func parseStatuses(output string) (statuses []Status) {
	for block := range strings.SplitSeq(output, "\n\n") {
		if status := parseStatus(block); status.ID != "" {
			statuses = append(statuses, status)
		}
	}
	return statuses
}

func parseStatus(block string) Status {
	values := map[string]string{}
	var listen []string
	for line := range strings.SplitSeq(block, "\n") {
		key, value, _ := strings.Cut(line, "=")
		values[key] = value
		if address, isStream := strings.CutSuffix(value, " (Stream)"); key == "Listen" && isStream {
			listen = append(listen, address)
		}
	}
	yes := func(key string) bool { return values[key] == "yes" }
	status := Status{
		ID: values["Id"], LoadState: values["LoadState"], ActiveState: values["ActiveState"], SubState: values["SubState"],
		Type: values["Type"], Result: values["Result"], InvocationID: values["InvocationID"],
		ControlGroup: values["ControlGroup"], SuccessAction: values["SuccessAction"],
		CanStart: yes("CanStart"), CanReload: yes("CanReload"), RemainAfterExit: yes("RemainAfterExit"),
		DefaultDependencies: yes("DefaultDependencies"), AllowIsolate: yes("AllowIsolate"),
		NeedDaemonReload: yes("NeedDaemonReload"),
		Requires:         unitList(values["Requires"]), WantedBy: unitList(values["WantedBy"]),
		HasJob:          values["Job"] != "" && values["Job"] != "0",
		ConditionFailed: values["ConditionResult"] == "no" && values["ConditionTimestampMonotonic"] != "0",
		Listen:          listen,
	}
	for _, trigger := range unitList(values["TriggeredBy"]) {
		if path.Ext(trigger) == ".socket" {
			status.Sockets = append(status.Sockets, trigger)
		}
	}
	for key := range strings.SplitSeq(stopProperties, ",") {
		status.StopsWithIt = append(status.StopsWithIt, unitList(values[key])...)
	}
	return status
}

// unitList reads a list of names. systemctl quotes a name that has a backslash, as a shell would need.
func unitList(value string) (names []string) {
	for name := range strings.FieldsSeq(value) {
		if quoted, ok := strings.CutPrefix(name, `"`); ok {
			name = strings.ReplaceAll(strings.TrimSuffix(quoted, `"`), `\\`, `\`)
		}
		names = append(names, name)
	}
	return names
}

// Active reports whether the unit is up.
func (s Status) Active() bool {
	return s.ActiveState == "active" || s.ActiveState == "reloading" || s.ActiveState == "refreshing"
}

// Starting reports whether the unit is starting, is queued to start, or is waiting to start again after a crash.
func (s Status) Starting() bool {
	return s.ActiveState == "activating" || s.HasJob && !s.Active() && !s.Stopping()
}

// Stopping reports whether the unit is on its way down.
func (s Status) Stopping() bool { return s.ActiveState == "deactivating" }

// Oneshot reports whether a start of the unit runs a task to its end.
func (s Status) Oneshot() bool { return s.Type == "oneshot" }

// EndsByItself reports whether the unit is inactive again after a successful start.
func (s Status) EndsByItself() bool { return s.Oneshot() && !s.RemainAfterExit }

// ChangesWholeHost reports whether starting the unit shuts the host down, or takes it to another mode such as rescue.
func (s Status) ChangesWholeHost() bool {
	return s.AllowIsolate || s.SuccessAction != "" && s.SuccessAction != "none" ||
		slices.Contains(s.Requires, "shutdown.target")
}

// RunsThisProcess reports whether stopping the unit would stop the calling program.
func (s Status) RunsThisProcess() bool {
	text, _ := os.ReadFile("/proc/self/cgroup") // without cgroups there is no systemd
	groups := strings.ReplaceAll(string(text), "\n", "/\n")
	return s.ControlGroup != "" && strings.Contains(groups, ":"+s.ControlGroup+"/")
}

// ActiveDependents returns the active units that a stop of the given units would also stop, directly or not.
func (c Client) ActiveDependents(ctx context.Context, units ...Status) ([]Status, error) {
	seen := map[string]bool{}
	for _, unit := range units {
		seen[unit.ID] = true
	}
	var active []Status
	for level := units; len(level) > 0; {
		var names []string
		for _, unit := range level {
			for _, name := range unit.StopsWithIt {
				if !seen[name] {
					seen[name] = true
					names = append(names, name)
				}
			}
		}
		if len(seen) > DependentUnits {
			return nil, fault.New(fault.LimitExceeded, "more than %d units depend on %s; control it with systemctl",
				DependentUnits, units[0].ID)
		}
		var err error
		level, err = c.ShowAll(ctx, names)
		if err != nil {
			return nil, err
		}
		for _, unit := range level {
			if unit.Active() {
				active = append(active, unit)
			}
		}
	}
	return active, nil
}

// Names returns the units' IDs.
func Names(units []Status) (names []string) {
	for _, unit := range units {
		names = append(names, unit.ID)
	}
	return names
}
