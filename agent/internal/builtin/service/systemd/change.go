package systemd

import (
	"context"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/internal/builtin/service/logquote"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// Change is one start, stop, restart or reload of a unit. It has no time limit of its own, because the unit's
// timeouts say how long the unit may take. When a context ends, systemd still finishes what it was told to do.
type Change struct {
	client Client
	began  time.Time
	// Unit and Sockets are as they were before the change.
	Unit    Status
	Sockets []Status
}

// Begin reads the state of a unit and of the sockets that start it. It changes nothing.
func (c Client) Begin(ctx context.Context, unit string) (*Change, error) {
	status, err := c.Show(ctx, unit)
	if err != nil {
		return nil, err
	}
	sockets, err := c.ShowAll(ctx, status.Sockets)
	return &Change{client: c, began: time.Now(), Unit: status, Sockets: sockets}, err
}

// Listening reports whether a connection to one of the unit's sockets would start it.
func (c *Change) Listening() bool { return slices.ContainsFunc(c.Sockets, Status.Active) }

// CheckStartable fails if systemd has no usable definition of the unit.
func (c *Change) CheckStartable() error {
	switch id := c.Unit.ID; c.Unit.LoadState {
	case "loaded":
		return nil
	case "not-found":
		return fault.New(fault.CapabilityMissing, "systemd has no unit %s; install it, or check the name", id)
	case "masked":
		return fault.New(fault.WrongState, "%s is masked, so it cannot start; `systemctl unmask %[1]s` undoes that", id)
	default:
		return fault.New(fault.WrongState, "systemd cannot load %s, which has a bad unit file setting or cannot be read; "+
			"`systemd-analyze verify %[1]s` says why", id)
	}
}

// Start starts the unit, and those of its sockets that the host's boot would start. It returns once a oneshot unit
// has finished, or another has stayed up for UnitSettle.
func (c *Change) Start(ctx context.Context) error {
	var units []string
	for _, socket := range c.Sockets {
		if socket.LoadState == "loaded" && !socket.Active() && slices.Contains(socket.WantedBy, "sockets.target") {
			units = append(units, socket.ID)
		}
	}
	c.resetStartLimits(ctx, nil)
	// A socket cannot start while its service runs, so the sockets come first.
	if len(units) > 0 && !c.Unit.Starting() {
		if err := c.run(ctx, "could not be started", c.client.Command("start", units...)); err != nil {
			return err
		}
	}
	verb := "start"
	if c.Unit.SubState == "auto-restart" {
		verb = "restart" // A start would wait for the end of RestartSec.
	}
	if err := c.run(ctx, "could not be started", c.client.Command(verb, c.Unit.ID)); err != nil {
		return err
	}
	return c.AwaitStart(ctx)
}

// AwaitStart waits for a start that systemd has been given already, and checks its outcome as Start does.
func (c *Change) AwaitStart(ctx context.Context) error {
	now, err := c.await(ctx, func(s Status) bool { return !s.HasJob })
	switch {
	case err != nil:
		return err
	case now.ConditionFailed && !now.Active(), c.Unit.EndsByItself() && c.wasSkipped(ctx):
		return c.failure(ctx, "was not started, because one of its conditions is not met", "")
	case c.Unit.EndsByItself() && now.Result == "success":
		return nil
	case !now.Active():
		return c.failure(ctx, "did not stay up after it was started", "")
	}
	return c.checkStaysUp(ctx, now, "did not stay up after it was started")
}

// checkStaysUp fails unless the run of the service that was seen earlier is still up after UnitSettle.
func (c *Change) checkStaysUp(ctx context.Context, earlier Status, failure string) error {
	if earlier.Oneshot() || path.Ext(earlier.ID) != ".service" {
		return nil
	}
	if err := backoff.Sleep(ctx, UnitSettle); err != nil {
		return err
	}
	now, err := c.client.Show(ctx, c.Unit.ID)
	if err != nil || now.Active() && now.InvocationID == earlier.InvocationID {
		return err
	}
	return c.failure(ctx, failure, "")
}

// Stop stops the unit in whatever state it is, and cancels a queued start. It also stops the unit's sockets, because
// the next connection to one would start the unit again.
func (c *Change) Stop(ctx context.Context) error {
	listening := slices.DeleteFunc(slices.Clone(c.Sockets), func(s Status) bool { return !s.Active() })
	return c.run(ctx, "could not be stopped", c.client.Command("stop", append(Names(listening), c.Unit.ID)...))
}

// Reload reloads the unit, and checks that it survives.
func (c *Change) Reload(ctx context.Context) error {
	if err := c.run(ctx, "could not be reloaded", c.client.Command("reload", c.Unit.ID)); err != nil {
		return err
	}
	return c.checkStaysUp(ctx, c.Unit, "did not stay up after it was reloaded")
}

// QueueRestart gives systemd one job that stops and starts the unit and its dependents. systemd finishes that job
// even if the agent dies. QueueRestart returns once the unit's present run has ended; call AwaitStart next.
func (c *Change) QueueRestart(ctx context.Context, dependents []Status) error {
	c.resetStartLimits(ctx, dependents)
	argv := slices.Insert(c.client.Command("restart", c.Unit.ID), 2, "--no-block")
	if err := c.run(ctx, "could not be restarted", argv); err != nil {
		return err
	}
	_, err := c.await(ctx, func(s Status) bool { return !s.HasJob || s.InvocationID != c.Unit.InvocationID })
	return err
}

// Restore waits for the units that a restart has taken along, and starts those that systemd has only stopped.
// It returns the names of those that are not up afterwards.
func (c *Change) Restore(ctx context.Context, dependents []Status) (down []string, err error) {
	names := Names(dependents)
	settled := func() (now []Status, err error) {
		_, err = process.Await(ctx, wirelimit.JobTimeout, func() (bool, error) {
			now, err = c.client.ShowAll(ctx, names)
			return !slices.ContainsFunc(now, func(s Status) bool { return s.HasJob }), err
		})
		return slices.DeleteFunc(now, Status.Active), err
	}
	notUp, err := settled()
	if err != nil {
		return nil, err
	}
	// A unit that has failed has had its try.
	stopped := slices.DeleteFunc(slices.Clone(notUp), func(s Status) bool { return s.ActiveState != "inactive" || !s.CanStart })
	if len(stopped) > 0 {
		// The exit code does not say which unit failed. The states do.
		if _, _, err := process.Output(ctx, c.client.Command("start", Names(stopped)...), 0); err != nil {
			return nil, err
		}
		notUp, err = settled()
	}
	return Names(notUp), err
}

// resetStartLimits makes systemd forget earlier starts. Past StartLimitBurst it would refuse the next one, and a
// restart would then leave the unit down.
func (c *Change) resetStartLimits(ctx context.Context, dependents []Status) {
	units := slices.Concat([]string{c.Unit.ID}, Names(c.Sockets), Names(dependents))
	// This fails for a unit that systemd has unloaded, which has no count to reset.
	_, _, _ = process.Output(ctx, c.client.Command("reset-failed", units...), 0)
}

func (c *Change) await(ctx context.Context, done func(Status) bool) (now Status, err error) {
	_, err = process.Await(ctx, wirelimit.JobTimeout, func() (bool, error) {
		now, err = c.client.Show(ctx, c.Unit.ID)
		return done(now), err
	})
	return now, err
}

func (c *Change) run(ctx context.Context, failure string, argv []string) error {
	output, exitCode, err := process.Output(ctx, argv, UnitJournalBytes/3)
	if err != nil || exitCode == 0 {
		return err
	}
	// The lines after the first only point to the journal.
	reason, _, _ := strings.Cut(output, "\n")
	return c.failure(ctx, failure, reason)
}

// failure returns an error that quotes systemctl's reason, if there is one, and the unit's journal.
func (c *Change) failure(ctx context.Context, what, reason string) error {
	output := strings.TrimSpace(reason + "\n" + c.Journal(ctx, c.Unit.ID))
	quoted := logquote.OneLine(output)
	if quoted == "" {
		quoted = "its journal has nothing about it"
	}
	return fault.New(fault.ExecutionFailed, "%s %s: %s", c.Unit.ID, what, quoted).With("output", output)
}
