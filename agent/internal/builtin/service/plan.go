package service

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/service/systemd"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// action is a step that changes a service.
type action struct {
	name string
	do   func(context.Context) error
}

// plan is what a command must do to a service.
type plan struct {
	from, to agentv1.ServiceState
	// starting says that systemd is starting the service, or waiting to start it again. from is then Stopped.
	starting bool
	// needsTest says that the actions load the service's configuration.
	needsTest bool
	actions   []action
	// notes are lines for the job's output, also in a dry run.
	notes []string
}

// plan changes nothing. It fails if the command cannot work, or must not run.
func (s *Service) plan(ctx context.Context, job command.Job, commandType string) (plan, error) {
	customControl := len(s.settings.Start)+len(s.settings.Stop) > 0
	isReload := commandType == commandspec.ServiceReload
	if s.isOtherUnit || s.unit != "" && !customControl && !isReload {
		return s.planUnit(ctx, job, commandType)
	}
	if isReload {
		if err := s.checkReload(ctx); err != nil {
			return plan{}, err
		}
	}
	return s.planFrom(s.State(ctx), commandType), nil
}

// planFrom is the plan for a service that is simply running or stopped.
func (s *Service) planFrom(from agentv1.ServiceState, commandType string) plan {
	start, stop := action{"start", s.Start}, action{"stop", s.Stop}
	switch {
	case commandType == commandspec.ServiceReload:
		return plan{from: from, to: Running, needsTest: true, actions: []action{{"reload", s.Reload}}}
	case commandType == commandspec.ServiceStop && from == Stopped,
		commandType == commandspec.ServiceStart && from == Running:
		return plan{from: from, to: from}
	case commandType == commandspec.ServiceStop:
		return plan{from: from, to: Stopped, actions: []action{stop}}
	case commandType == commandspec.ServiceStart || from == Stopped: // A restart of a stopped service is a start.
		return plan{from: from, to: Running, needsTest: true, actions: []action{start}}
	}
	return plan{from: from, to: Running, needsTest: true, actions: []action{stop, start}}
}

// planUnit is the plan for a service that systemd controls, which can also be between running and stopped.
func (s *Service) planUnit(ctx context.Context, job command.Job, commandType string) (plan, error) {
	change, err := s.systemd.Begin(ctx, s.unit)
	if err != nil {
		return plan{}, err
	}
	unit := change.Unit
	inTransition := unit.Starting() || unit.Stopping()
	from := Stopped
	if !inTransition {
		from = s.State(ctx) // This also finds a server that was started by hand.
	}
	p := s.planFrom(from, commandType)
	p.starting = unit.Starting()
	if unit.NeedDaemonReload {
		p.notes = append(p.notes, "the files of "+unit.ID+" have changed, and count only after `systemctl daemon-reload`")
	}
	switch {
	case commandType == commandspec.ServiceReload:
		p.actions = []action{{"reload", change.Reload}}
		return p, checkUnitReload(change)
	case commandType == commandspec.ServiceStop:
		// A crash-looping unit may have been up when systemd was first asked, and down a moment later.
		if inTransition || unit.Active() || change.Listening() {
			p.actions = []action{{"stop", s.Stop}}
		}
		if len(p.actions) > 0 {
			return s.planStop(ctx, change, p)
		}
		if s.isOtherUnit && unit.LoadState == "not-found" {
			return p, change.CheckStartable() // The name is more likely a mistake than a unit that is stopped.
		}
		return p, nil
	case len(p.actions) == 0:
		return p, nil
	}
	if err := change.CheckStartable(); err != nil {
		return p, err
	}
	if commandType == commandspec.ServiceRestart && (unit.Active() || unit.Starting()) {
		return s.planRestart(ctx, job, change, p)
	}
	if unit.Oneshot() {
		return s.planOneshot(job, change, p), nil
	}
	return p, nil
}

func checkUnitReload(change *systemd.Change) error {
	unit := change.Unit
	if err := change.CheckStartable(); err != nil {
		return err
	}
	if !unit.CanReload {
		return cannotReload(unit.ID)
	}
	if !unit.Active() {
		return fault.New(fault.ExecutionFailed, "%s is not running, so it cannot reload; use SERVICE_START", unit.ID)
	}
	return nil
}

// dependents returns the active units that go down with the given ones. It fails if the agent would go down too.
func (s *Service) dependents(ctx context.Context, units ...systemd.Status) ([]systemd.Status, error) {
	dependents, err := s.systemd.ActiveDependents(ctx, units...)
	if slices.ContainsFunc(slices.Concat(units, dependents), systemd.Status.RunsThisProcess) {
		return nil, forbidden("stopping %s would stop this agent before it could report the result; "+
			"run systemctl in a SHELL or SCRIPT_RUN job, which outlives the agent", s.name)
	}
	return dependents, err
}

func (s *Service) planStop(ctx context.Context, change *systemd.Change, p plan) (plan, error) {
	dependents, err := s.dependents(ctx, append([]systemd.Status{change.Unit}, change.Sockets...)...)
	if len(dependents) > 0 {
		p.notes = append(p.notes, "these units stop with it, and SERVICE_START does not start them: "+listUnits(dependents))
	}
	return p, err
}

func (s *Service) planRestart(ctx context.Context, job command.Job, change *systemd.Change, p plan) (plan, error) {
	dependents, err := s.dependents(ctx, change.Unit)
	if len(dependents) > 0 {
		p.notes = append(p.notes, "these units restart with it: "+listUnits(dependents))
	}
	if change.Unit.EndsByItself() {
		p.to = Stopped
	}
	stop := func(ctx context.Context) error {
		return s.withinWait(ctx, "stop", func(ctx context.Context) error { return change.QueueRestart(ctx, dependents) })
	}
	start := func(ctx context.Context) error {
		err := s.withinWait(ctx, "start", change.AwaitStart)
		if err != nil && len(dependents) > 0 {
			return fmt.Errorf("%w; once it runs, check the units that depend on it: %s", err, listUnits(dependents))
		}
		if err != nil {
			return err
		}
		down, err := change.Restore(ctx, dependents)
		if err != nil || len(down) == 0 {
			return err
		}
		fmt.Fprintln(job.Stderr(), change.Journal(ctx, down[0]))
		return fault.New(fault.ExecutionFailed, "%s was restarted, but these units that depend on it did not come back: %s; "+
			"the job's output has the journal of the first", s.name, strings.Join(down, ", "))
	}
	p.actions = []action{{"stop", stop}, {"start", start}}
	return p, err
}

// planOneshot is the plan for a unit that runs a task. Unlike other starts, that must not be repeated after a crash.
func (s *Service) planOneshot(job command.Job, change *systemd.Change, p plan) plan {
	if change.Unit.EndsByItself() {
		p.to = Stopped
	}
	last := &p.actions[len(p.actions)-1]
	last.do = func(ctx context.Context) error {
		start := change.Start
		if job.Resumed() {
			if change.Unit.ActiveState != "activating" {
				return fault.New(fault.OutcomeUnknown, "%s may have run while the agent was down, so it was not started "+
					"again; `journalctl --unit %[1]s` shows whether it did", change.Unit.ID)
			}
			start = change.AwaitStart
			fmt.Fprintln(job.Stdout(), change.Unit.ID+" is still running, so the resumed job waits for it")
		}
		err := s.withinWait(ctx, "start", start)
		if err == nil {
			fmt.Fprintln(job.Stdout(), change.Journal(ctx, change.Unit.ID))
		}
		return err
	}
	return p
}

func listUnits(units []systemd.Status) string { return strings.Join(systemd.Names(units), ", ") }
