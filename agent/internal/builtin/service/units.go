package service

import (
	"context"
	"os"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/builtin/service/systemd"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Resolve returns the service that a job names: a known service, or a systemd unit that the allowlist matches.
// A known service's own unit, such as nginx.service, is that service, so that its configuration is still tested.
func (set *Set) Resolve(ctx context.Context, typed string) (*Service, error) {
	_, notKnown := commandspec.ServiceName(typed)
	if notKnown == nil {
		return set.Get(typed)
	}
	name, err := commandspec.UnitName(typed)
	if err != nil {
		return nil, err
	}
	if !set.HasSystemd() {
		return nil, fault.New(fault.CapabilityMissing, "%w; other services need systemd, which this host does not run", notKnown)
	}
	// The allowlist is applied to the unit's own name, because an alias can lead to any unit.
	unit, err := set.systemd().Show(ctx, name)
	if err != nil {
		return nil, err
	}
	if known, err := set.serviceOfUnit(ctx, unit.ID); known != nil || err != nil {
		return known, err
	}
	if err := set.allowed.check(name, unit); err != nil {
		return nil, err
	}
	return &Service{name: unit.ID, unit: unit.ID, systemd: set.systemd(), isOtherUnit: true}, nil
}

// serviceOfUnit returns the known service that a unit runs, or nil.
func (set *Set) serviceOfUnit(ctx context.Context, id string) (*Service, error) {
	var services []*Service
	var units []string
	for _, name := range append(set.Installed(), set.phpVersions()...) {
		if s, err := set.Get(name); err == nil && s.unit != "" {
			services = append(services, s)
			units = append(units, s.unit)
		}
	}
	statuses, err := set.systemd().ShowAll(ctx, units)
	if i := slices.Index(systemd.Names(statuses), id); i >= 0 {
		return services[i], nil
	}
	return nil, err
}

// check fails unless jobs may control a unit, which a job has asked for by the given name.
func (list Allowlist) check(asked string, unit systemd.Status) error {
	const remedy = "--allow-service in its own settings decides that"
	switch {
	case !list.matches(unit.ID) && list.matches(asked):
		return forbidden("%s is an alias of %s, which this agent does not allow; %s", asked, unit.ID, remedy)
	case !list.matches(unit.ID):
		return forbidden("this agent does not allow the unit %s%s; %s", asked, list.hint(asked), remedy)
	case unit.ChangesWholeHost():
		return forbidden("%s shuts down or changes the whole host, so no SERVICE_ command controls it", unit.ID)
	case !unit.DefaultDependencies && !slices.Contains(list, unit.ID):
		// These include the debug shell, the rescue shell and suspend.
		return forbidden("%s has DefaultDependencies=no, as the units of boot and shutdown do, so no wildcard "+
			"matches it; name it in full with --allow-service", unit.ID)
	}
	return nil
}

// hint says in parentheses what a job that asks for a unit may have meant, or returns "".
func (list Allowlist) hint(asked string) string {
	typed := strings.TrimSuffix(asked, ".service")
	var names []string
	for _, pattern := range list {
		pattern = strings.TrimSuffix(pattern, ".service")
		if strings.HasPrefix(pattern, typed+"@") {
			return " (it allows " + pattern + ", so name an instance after the @)"
		}
		if !strings.ContainsAny(pattern, wildcards) {
			names = append(names, pattern)
		}
	}
	return fault.Suggest(typed, append(names, Nginx, Apache, MySQL, Redis, PostgreSQL, Docker, PHPFPM))
}

func forbidden(format string, args ...any) error {
	return fault.New(fault.Forbidden, format, args...).With("field", "service")
}

// DockerBehind reports whether systemd listens on a socket for the host's dockerd, and if so, the state of dockerd.
// It does not connect, because a connection starts a stopped dockerd, and brings back one that is stopping.
func (set *Set) DockerBehind(ctx context.Context, socket string) (state agentv1.ServiceState, activated bool) {
	docker, err := set.Get(Docker)
	if err != nil || docker.unit == "" {
		return Unknown, false
	}
	// The socket nearly always has its service's name, and then one call of systemctl is enough.
	units, err := docker.systemd.ShowAll(ctx, []string{docker.unit, strings.TrimSuffix(docker.unit, ".service") + ".socket"})
	if err != nil {
		return Unknown, true
	}
	daemon, sockets := units[0], units[1:]
	if len(daemon.Sockets) > 0 && !slices.Equal(daemon.Sockets, systemd.Names(sockets)) {
		sockets, err = docker.systemd.ShowAll(ctx, daemon.Sockets)
		if err != nil {
			return Unknown, true
		}
	}
	for _, unit := range sockets {
		if unit.Active() && slices.ContainsFunc(unit.Listen, func(path string) bool { return sameFile(path, socket) }) {
			return stateOf(daemon.Active()), true
		}
	}
	return Unknown, false
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
