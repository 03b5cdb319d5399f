package service

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/undo"
)

// PID is the service's main process, or 0 if it is not known.
func (s *Service) PID() int { return s.pid() }

// withHardFileLimit returns a command line that may open as many files as the hard limit allows. nginx opens every
// site's logs even to test its configuration, and the agent's children get a soft limit that is usually 1,024.
func withHardFileLimit(argv []string) []string {
	return append([]string{"/bin/sh", "-c", `ulimit -S -n "$(ulimit -H -n)" 2>/dev/null; exec "$@"`, "sh"}, argv...)
}

// StartFileLimit returns the limit on open files with which systemd starts the service. It is not known for a service
// that has no unit.
func (s *Service) StartFileLimit(ctx context.Context) (limit int, known bool) {
	return s.unitNumber(ctx, "LimitNOFILESoft")
}

func (s *Service) unitNumber(ctx context.Context, property string) (number int, known bool) {
	if s.unit == "" {
		return 0, false
	}
	output, _, _ := process.Output(ctx, []string{s.systemd.Systemctl, "show", "--property", property, "--", s.unit}, ServiceOutputBytes)
	_, value, _ := strings.Cut(output, property+"=")
	number, err := strconv.Atoi(value)
	return number, err == nil
}

// FileLimitDropIn is the file that SetStartFileLimit writes. Its name sorts after the operator's own drop-ins.
func (s *Service) FileLimitDropIn() string {
	return "/etc/systemd/system/" + strings.TrimSuffix(s.unit, ".service") + ".service.d/zz-yakgate-open-files.conf"
}

// SetStartFileLimit makes systemd start the service with this limit on open files. It leaves the running process alone.
func (s *Service) SetStartFileLimit(ctx context.Context, limit int) error {
	hard, _ := s.unitNumber(ctx, "LimitNOFILE")
	text := fmt.Sprintf("# Written by yak-agent, because the web server keeps the logs of every site open.\n[Service]\nLimitNOFILE=%d:%d\n",
		limit, max(limit, hard))
	if s.name == Apache {
		text += "# Debian's apache2ctl runs this command, whose default lowers the limit to 8192.\nEnvironment=APACHE_ULIMIT_MAX_FILES=true\n"
	}
	if err := os.MkdirAll(filepath.Dir(s.FileLimitDropIn()), 0o755); err != nil { //nolint:gosec // Units are public.
		return err
	}
	if err := undo.Write(s.FileLimitDropIn(), 0o644, []byte(text)); err != nil {
		return err
	}
	return s.runTool(ctx, "systemd could not read "+s.FileLimitDropIn(), []string{s.systemd.Systemctl, "daemon-reload"})
}
