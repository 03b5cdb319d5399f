package service

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Service is one installed service, as Get found it. For each action it uses
// the first that it has: a configured command, systemd, an init script (to start
// and stop), or the program itself and signals.
type Service struct {
	name  string
	kind  kind
	given Settings
	// usual is true of the distribution's own instance.
	usual                       bool
	binary, configFile          string
	systemctl, unit, initScript string
	usualPIDFiles               []string
}

// Name is the service's name, such as "nginx".
func (s *Service) Name() string { return s.name }

// Binary is the path of the service's program.
func (s *Service) Binary() string { return s.binary }

// ConfigFile is the main configuration file, or "" if none was found.
func (s *Service) ConfigFile() string { return s.configFile }

func (s *Service) hasTest() bool {
	return len(s.given.Test) > 0 || s.kind.test != nil && s.binary != ""
}

// Test runs the service's own test of its configuration, if it has one. The
// error's detail "output" is what the test printed.
func (s *Service) Test(ctx context.Context) error {
	if !s.hasTest() {
		return nil
	}
	argv := s.given.Test
	if len(argv) == 0 {
		argv = s.kind.test(s.binary, s.configFile)
		if s.name == MySQL {
			// Its complaints would be lost among a thousand lines of help.
			argv = append([]string{"/bin/sh", "-c", `exec "$@" >/dev/null`, "sh"}, argv...)
		}
	}
	failure := "the configuration of " + s.name + " fails its test, and was not loaded"
	err := s.tool(ctx, failure, argv)
	if s.name != Docker || err == nil || !strings.Contains(err.Error(), "unknown flag: --validate") {
		return err
	}
	// Docker before version 23 has no test of its own.
	if text, _ := os.ReadFile(s.configFile); len(bytes.TrimSpace(text)) > 0 && !json.Valid(text) {
		return failed(failure, 1, s.configFile+" is not JSON")
	}
	return nil
}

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
	case len(s.given.Reload) > 0:
		// Only its author knows what sign to expect of it.
		return s.tool(ctx, failure, s.given.Reload)
	case s.unit != "":
		err = s.tool(ctx, failure, s.unitCommand("reload"))
	default:
		err = s.signal(pid, s.kind.reloadSignal)
	}
	if err != nil || pid == 0 {
		return err
	}
	// A server that passed its test can still refuse, as when a new port is taken.
	reloaded, err := process.Await(ctx, cmp.Or(s.given.Wait, ReloadWait), func() (bool, error) {
		now, nowFile := s.pidAndFile()
		switch s.kind.reloadSign {
		case newWorkers:
			if _, alive := process.Find(pid); !alive {
				return false, fault.New(fault.ExecutionFailed, "%s stopped when it was reloaded; see its error log", s.name)
			}
			return len(workers) == 0 || slices.ContainsFunc(children(pid), func(w int) bool { return !slices.Contains(workers, w) }), nil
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
	if s.kind.reloadSignal == "" && len(s.given.Reload) == 0 {
		return fault.Field("service", "%s cannot reload its configuration; use SERVICE_RESTART, which interrupts its clients", s.name)
	}
	if s.State(ctx) == Stopped {
		return fault.New(fault.ExecutionFailed, "%s is not running, so it cannot reload; use SERVICE_START, or if it does run, set services.%[1]s.pid_file", s.name)
	}
	return nil
}

func children(parent int) []int {
	var pids []int
	for _, p := range process.List() {
		if p.Parent == parent {
			pids = append(pids, p.PID)
		}
	}
	return pids
}

// Start starts a stopped service, and waits until it runs. Call Test first.
func (s *Service) Start(ctx context.Context) error {
	argv := s.given.Start
	switch {
	case len(argv) > 0:
	case s.unit != "":
		argv = s.unitCommand("start")
	case s.initScript != "":
		argv = []string{s.initScript, "start"}
	case s.binary == "" || s.State(ctx) == Unknown:
		return s.lost()
	default:
		argv = s.kind.start(s.binary, s.configFile)
	}
	// A file, since a server would die of a pipe that the agent no longer reads.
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
	// systemd and init scripts return when the service is ready, so they get to finish.
	finished, patient := false, len(s.given.Start) == 0 && (s.unit != "" || s.initScript != "")
	wait := cmp.Or(s.given.Wait, ServiceWait)
	started, err := process.Await(ctx, wait, func() (bool, error) {
		select {
		case exitCode := <-exited:
			if finished = true; exitCode != 0 {
				return false, failed(s.name+" could not be started", exitCode, tailOf(output))
			}
		default:
		}
		if patient && !finished {
			return false, nil
		}
		state := s.State(ctx)
		return state == Running && (patient || s.ready(ctx)) || state == Unknown && finished, nil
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
	text, _ := io.ReadAll(io.NewSectionReader(f, max(0, info.Size()-ServiceOutputBytes), ServiceOutputBytes))
	return strings.TrimSpace(string(text))
}

// Stop stops a running service, and waits until it is gone. It never kills one:
// a database may need its time.
func (s *Service) Stop(ctx context.Context) error {
	pid := s.pid()
	var err error
	switch failure := s.name + " could not be stopped"; {
	case len(s.given.Stop) > 0:
		err = s.tool(ctx, failure, s.given.Stop)
	case s.unit != "":
		err = s.tool(ctx, failure, s.unitCommand("stop"))
	case s.initScript != "":
		err = s.tool(ctx, failure, []string{s.initScript, "stop"})
	default:
		err = s.signal(pid, cmp.Or(s.kind.stopSignal, "SIGTERM"))
	}
	if err != nil {
		return err
	}
	wait := cmp.Or(s.given.Wait, ServiceWait)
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

func (s *Service) unitCommand(verb string) []string {
	return []string{s.systemctl, verb, "--no-ask-password", "--", s.unit}
}

func (s *Service) signal(pid int, name string) error {
	if pid == 0 {
		return s.lost()
	}
	if err := process.Signal(pid, name); err != nil {
		return fault.New(fault.ExecutionFailed, "signal %s (process %d): %w; the agent must run as root or as that service's user", s.name, pid, err)
	}
	return nil
}

func (s *Service) lost() error {
	return fault.New(fault.ExecutionFailed, "the agent cannot tell which process is %s; set pid_file or unit under services.%[1]s in its configuration", s.name)
}

func (s *Service) tool(ctx context.Context, failure string, argv []string) error {
	output, exitCode, err := process.Output(ctx, argv, ServiceOutputBytes)
	if err != nil || exitCode == 0 {
		return err
	}
	return failed(failure, exitCode, output)
}

func failed(failure string, exitCode int, output string) error {
	oneLine := strings.Join(strings.Fields(output), " ")
	return fault.New(fault.ExecutionFailed, "%s: %s", failure, cmp.Or(oneLine, "exit code "+strconv.Itoa(exitCode))).With("output", output)
}
