package service

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/yakgate/yakgate/agent/internal/process"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// The states of a service.
const (
	Absent  = agentv1.ServiceState_SERVICE_STATE_ABSENT
	Stopped = agentv1.ServiceState_SERVICE_STATE_STOPPED
	Running = agentv1.ServiceState_SERVICE_STATE_RUNNING
	// Unknown is for a service whose settings give no way to tell.
	Unknown = agentv1.ServiceState_SERVICE_STATE_UNSPECIFIED
)

// States returns the states of services for a heartbeat. It lists PostgreSQL and PHP-FPM only if they are installed.
func (set *Set) States(ctx context.Context) map[string]agentv1.ServiceState {
	states := map[string]agentv1.ServiceState{}
	services := set.phpServices()
	for _, name := range []string{Nginx, Apache, OLS, MySQL, Redis, Docker, PostgreSQL} {
		if s, err := set.Get(name); err == nil {
			services = append(services, s)
		} else if name != PostgreSQL {
			states[name] = Absent
		}
	}
	processes := sync.OnceValue(process.List)
	for _, s := range services {
		states[s.name] = s.stateForHeartbeat(ctx, processes)
	}
	return states
}

// stateForHeartbeat counts a service with the default settings as running if the host has a process of its name,
// however that process was started. It runs no program for such a service.
func (s *Service) stateForHeartbeat(ctx context.Context, processes func() []process.Info) agentv1.ServiceState {
	program := filepath.Base(s.binary)
	// Red Hat's versions of PHP-FPM all have one name, so a process does not show which of them runs.
	if !s.isDefault || s.settings.Unit != "" || s.isPHP() && program == PHPFPM {
		return s.State(ctx)
	}
	isOwn := func(p process.Info) bool {
		return s.owns(p) && (!s.isPHP() || p.Name == program) && !p.InContainer()
	}
	return stateOf(s.pid() != 0 || slices.ContainsFunc(processes(), isOwn))
}

// State asks the status command, or else the pid file and systemd.
func (s *Service) State(ctx context.Context) agentv1.ServiceState {
	switch {
	case len(s.settings.Status) > 0:
		return stateFromCommand(ctx, s.settings.Status...)
	case s.pid() != 0:
		return Running
	case s.unit != "":
		return stateFromCommand(ctx, s.systemd.Command("is-active", s.unit)...)
	case len(s.pidFiles()) == 0:
		return Unknown
	}
	return Stopped
}

// ready reports whether a running service has finished starting. MariaDB writes
// its pid file early, and can hang if it is stopped before it greets clients.
func (s *Service) ready(ctx context.Context) bool {
	if s.name == PostgreSQL {
		return !slices.ContainsFunc(s.pidFiles(), stillStarting)
	}
	if s.name != MySQL {
		return true
	}
	config, _ := os.ReadFile(s.configFile)
	socket := pathSetting(string(config), []string{"socket"})
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		// MariaDB listens before it writes its pid file, so a failure means that this is not its socket.
		return true
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(HostProbe))
	_, err = conn.Read(make([]byte, 1))
	return err == nil
}

// stillStarting reads PostgreSQL's own pid file, whose eighth line is the server's state.
// The file that external_pid_file names has only one line, and never counts as starting.
func stillStarting(file string) bool {
	const stateLine = 7
	text, _ := readPIDFile(file)
	lines := strings.Split(strings.TrimSpace(text), "\n")
	return len(lines) > 1 && (len(lines) <= stateLine || strings.TrimSpace(lines[stateLine]) == "starting")
}

func stateFromCommand(ctx context.Context, argv ...string) agentv1.ServiceState {
	_, exitCode, err := process.Output(ctx, argv, 0)
	if err != nil {
		return Unknown
	}
	return stateOf(exitCode == 0)
}

func stateOf(running bool) agentv1.ServiceState {
	if running {
		return Running
	}
	return Stopped
}

// pid is the live main process, or 0.
func (s *Service) pid() int {
	pid, _ := s.pidAndFile()
	return pid
}

func (s *Service) pidAndFile() (int, os.FileInfo) {
	for _, file := range s.pidFiles() {
		text, info := readPIDFile(file)
		first, _, _ := strings.Cut(strings.TrimSpace(text), "\n")
		pid, _ := strconv.Atoi(strings.TrimSpace(first))
		// After a crash or a reboot the number may be another program's.
		if p, ok := process.Find(pid); ok && s.owns(p) {
			return pid, info
		}
	}
	return 0, nil
}

func readPIDFile(file string) (string, os.FileInfo) {
	// The service's user can often replace the pid file, for example with a pipe that would block a read.
	info, err := os.Stat(file)
	if err != nil || !info.Mode().IsRegular() || info.Size() > 4096 {
		return "", nil
	}
	text, _ := os.ReadFile(file)
	return string(text), info
}

func (s *Service) owns(p process.Info) bool {
	const nameBytes = 15 // Linux truncates a process's name to this length.
	own := filepath.Base(s.binary)
	return p.Name == own[:min(len(own), nameBytes)] ||
		slices.ContainsFunc(s.kind.processes, func(name string) bool { return strings.HasPrefix(p.Name, name) })
}

func (s *Service) pidFiles() []string {
	if s.settings.PIDFile != "" {
		return []string{s.settings.PIDFile}
	}
	config, _ := os.ReadFile(s.configFile)
	if named := pathSetting(string(config), s.kind.pidSetting); named != "" {
		return []string{named}
	}
	return s.defaultPIDFiles
}

// pathSetting finds a setting whose value is a plain absolute path, in any of
// the forms `key value;`, `Key "value"` and `key = value`.
func pathSetting(config string, keys []string) string {
	found := ""
	for line := range strings.Lines(strings.TrimPrefix(config, "\uFEFF")) {
		line, _, _ = strings.Cut(strings.TrimSpace(line), "#")
		if strings.HasPrefix(line, ";") {
			continue
		}
		for statement := range strings.SplitSeq(line, ";") {
			statement = strings.TrimSpace(statement)
			end := strings.IndexAny(statement, " \t=")
			if end < 0 || !slices.Contains(keys, strings.ToLower(statement[:end])) {
				continue
			}
			if value := strings.Trim(statement[end:], " \t=\"'"); strings.HasPrefix(value, "/") && !strings.Contains(value, "$") {
				found = value
			}
		}
	}
	return found
}
