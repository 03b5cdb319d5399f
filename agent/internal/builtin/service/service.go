package service

import (
	"cmp"
	"context"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/builtin/service/logquote"
	"github.com/yakgate/yakgate/agent/internal/builtin/service/systemd"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textcut"
)

// Service is one installed service, as Get or Resolve found it. Each action uses the first method that is available:
// a configured command, systemd, an init script (only to start and stop), or the program itself and signals.
type Service struct {
	name     string
	kind     kind
	settings Settings
	// isDefault says that this is the distribution's own instance.
	isDefault bool
	// isOtherUnit says that this is no known service, but a unit that the allowlist matches.
	isOtherUnit        bool
	binary, configFile string
	systemd            systemd.Client
	unit, initScript   string
	defaultPIDFiles    []string
}

// Name is the service's name, such as "nginx".
func (s *Service) Name() string { return s.name }

// Binary is the path of the service's program.
func (s *Service) Binary() string { return s.binary }

// ConfigFile is the main configuration file, or "" if none was found.
func (s *Service) ConfigFile() string { return s.configFile }

// Reload makes the running service load its configuration, and waits for a sign
// that it has. Call Test first.
func (s *Service) Reload(ctx context.Context) error {
	if err := s.checkReload(ctx); err != nil {
		return err
	}
	pid, pidFile := s.pidAndFile()
	workers := children(pid)
	var err error
	switch failure := s.name + " could not be reloaded"; {
	case len(s.settings.Reload) > 0:
		// The agent cannot know how a custom command shows its effect, so it does not wait for one.
		return s.runTool(ctx, failure, s.settings.Reload)
	case s.unit != "":
		err = s.runTool(ctx, failure, s.systemd.Command("reload", s.unit))
	default:
		err = s.signal(pid, s.kind.reloadSignal)
	}
	if err != nil || pid == 0 {
		return err
	}
	// A server that passed its test can still reject the configuration, for example if a new port is taken.
	reloaded, err := process.Await(ctx, cmp.Or(s.settings.Wait, ReloadWait), func() (bool, error) {
		now, nowFile := s.pidAndFile()
		switch s.kind.reloadIndicator {
		case newWorkers:
			if _, alive := process.Find(pid); !alive {
				return false, fault.New(fault.ExecutionFailed, "%s stopped when it was reloaded; see its error log", s.name)
			}
			isNew := func(worker int) bool { return !slices.Contains(workers, worker) }
			return len(workers) == 0 || slices.ContainsFunc(children(pid), isNew), nil
		case newPIDFile:
			return now != 0 && (now != pid || !nowFile.ModTime().Equal(pidFile.ModTime())), nil
		}
		return now != 0, nil
	})
	if err == nil && !reloaded {
		return fault.New(fault.ExecutionFailed, "%s was told to reload, and shows no sign of having done so; see its error log", s.name)
	}
	return err
}

func (s *Service) checkReload(ctx context.Context) error {
	if s.kind.reloadSignal == "" && len(s.settings.Reload) == 0 {
		return cannotReload(s.name)
	}
	if s.State(ctx) == Stopped {
		return fault.New(fault.ExecutionFailed, "%s is not running, so it cannot reload; use SERVICE_START, or if it does run, set services.%[1]s.pid_file", s.name)
	}
	return nil
}

func cannotReload(name string) error {
	return fault.Field("service", "%s cannot reload its configuration; use SERVICE_RESTART, which interrupts its clients", name)
}

func children(parent int) []int {
	var pids []int
	for _, p := range process.Children(parent) {
		pids = append(pids, p.PID)
	}
	return pids
}

// Start starts a stopped service, and waits until it runs. Call Test first.
func (s *Service) Start(ctx context.Context) error {
	argv := s.settings.Start
	switch {
	case len(argv) > 0:
	case s.unit != "":
		return s.changeUnit(ctx, "start", (*systemd.Change).Start)
	case s.initScript != "":
		argv = []string{s.initScript, "start"}
	case s.binary == "" || s.State(ctx) == Unknown:
		return s.unknownProcessError()
	default:
		argv = s.kind.start(s.binary, s.configFile)
	}
	if s.name == Nginx && len(s.settings.Start) == 0 {
		argv = withHardFileLimit(argv)
	}
	// The output goes to a file, because a server would get SIGPIPE from a pipe that the agent has closed.
	output, err := os.CreateTemp("", "yak-agent-start-")
	if err != nil {
		return fault.New(fault.ExecutionFailed, "start %s: %w", s.name, err)
	}
	defer output.Close()
	_ = os.Remove(output.Name())
	exited, err := process.Detach(argv, output)
	if err != nil {
		return err
	}
	// An init script exits when the service is ready, so wait for it to exit.
	waitForExit := len(s.settings.Start) == 0 && s.initScript != ""
	finished := false
	wait := cmp.Or(s.settings.Wait, ServiceWait)
	started, err := process.Await(ctx, wait, func() (bool, error) {
		select {
		case exitCode := <-exited:
			finished = true
			if exitCode != 0 {
				return false, failed(s.name+" could not be started", exitCode, tailOf(output))
			}
		default:
		}
		if waitForExit && !finished {
			return false, nil
		}
		state := s.State(ctx)
		return state == Running && (waitForExit || s.ready(ctx)) || state == Unknown && finished, nil
	})
	if err == nil && !started {
		return fault.New(fault.ExecutionFailed, "%s is not running %s after it was started; see its log. %s", s.name, wait, tailOf(output))
	}
	return err
}

func tailOf(f *os.File) string {
	info, err := f.Stat()
	if err != nil {
		return ""
	}
	// One more byte shows textcut that the text is longer, so that it chooses where to cut.
	text, _ := io.ReadAll(io.NewSectionReader(f, max(0, info.Size()-ServiceOutputBytes-1), ServiceOutputBytes+1))
	return strings.TrimSpace(string(textcut.Last(text, ServiceOutputBytes)))
}

// Stop stops a running service, and waits until it has exited. It never kills a service, because a database may need
// a long time to shut down.
func (s *Service) Stop(ctx context.Context) error {
	pid := s.pid()
	var err error
	switch failure := s.name + " could not be stopped"; {
	case len(s.settings.Stop) > 0:
		err = s.runTool(ctx, failure, s.settings.Stop)
	case s.unit != "":
		err = s.changeUnit(ctx, "stop", (*systemd.Change).Stop)
	case s.initScript != "":
		err = s.runTool(ctx, failure, []string{s.initScript, "stop"})
	default:
		err = s.signal(pid, cmp.Or(s.kind.stopSignal, "SIGTERM"))
	}
	if err != nil {
		return err
	}
	wait := cmp.Or(s.settings.Wait, ServiceWait)
	stopped, err := process.Await(ctx, wait, func() (bool, error) {
		// A server removes its pid file before it lets go of its ports.
		_, alive := process.Find(pid)
		return !alive && s.State(ctx) != Running, ctx.Err()
	})
	if err == nil && !stopped {
		return fault.New(fault.ExecutionFailed, "%s is still running %s after it was told to stop; see its log", s.name, wait)
	}
	return err
}

func (s *Service) changeUnit(ctx context.Context, verb string, do func(*systemd.Change, context.Context) error) error {
	change, err := s.systemd.Begin(ctx, s.unit)
	if err != nil {
		return err
	}
	return s.withinWait(ctx, verb, func(ctx context.Context) error { return do(change, ctx) })
}

// withinWait limits a change by systemd to the setting wait. Without that setting, the unit's own timeouts and the
// job's timeout are the limits.
func (s *Service) withinWait(ctx context.Context, verb string, change func(context.Context) error) error {
	if s.settings.Wait == 0 {
		return change(ctx)
	}
	limited, cancel := context.WithTimeout(ctx, s.settings.Wait+systemd.UnitSettle)
	defer cancel()
	err := change(limited)
	if err != nil && limited.Err() != nil && ctx.Err() == nil {
		return fault.New(fault.ExecutionFailed, "%s did not %s within %s, and systemd is still trying; see its log, "+
			"or raise services.%[1]s.wait", s.name, verb, s.settings.Wait)
	}
	return err
}

func (s *Service) signal(pid int, name string) error {
	if pid == 0 {
		return s.unknownProcessError()
	}
	if err := process.Signal(pid, name); err != nil {
		return fault.New(fault.ExecutionFailed, "signal %s (process %d): %w; the agent must run as root or as that service's user", s.name, pid, err)
	}
	return nil
}

func (s *Service) unknownProcessError() error {
	return fault.New(fault.ExecutionFailed, "the agent cannot tell which process is %s; set pid_file or unit under services.%[1]s in its configuration", s.name)
}

func (s *Service) runTool(ctx context.Context, failure string, argv []string) error {
	output, exitCode, err := process.Output(ctx, argv, ServiceOutputBytes)
	if err != nil || exitCode == 0 {
		return err
	}
	return failed(failure, exitCode, output)
}

func failed(failure string, exitCode int, output string) error {
	oneLine := logquote.OneLine(output)
	return fault.New(fault.ExecutionFailed, "%s: %s", failure, cmp.Or(oneLine, "exit code "+strconv.Itoa(exitCode))).With("output", output)
}
