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
	"github.com/yakgate/yakgate/internal/base/fault"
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
	limit, err := strconv.Atoi(s.unitProperty(ctx, "LimitNOFILESoft"))
	return limit, err == nil
}

// unitProperty returns a property of the service's unit, or "" if it cannot be read.
func (s *Service) unitProperty(ctx context.Context, name string) string {
	if s.unit == "" {
		return ""
	}
	output, _, _ := process.Output(ctx, []string{s.systemd.Systemctl, "show", "--property", name, "--", s.unit}, ServiceOutputBytes)
	_, value, _ := strings.Cut(output, name+"=")
	return value
}

// raisedHardLimit returns the hard limit that goes with a new soft limit. It is never below the present one.
func raisedHardLimit(present string, soft int) (limit string, known bool) {
	if present == "infinity" {
		return present, true
	}
	hard, err := strconv.Atoi(present)
	return strconv.Itoa(max(soft, hard)), err == nil
}

// FileLimitDropIn is the file that SetStartFileLimit writes. Its name sorts after the operator's own drop-ins.
func (s *Service) FileLimitDropIn() string {
	return "/etc/systemd/system/" + strings.TrimSuffix(s.unit, ".service") + ".service.d/zz-yakgate-open-files.conf"
}

// SetStartFileLimit makes systemd start the service with this limit on open files. It leaves the running process alone.
func (s *Service) SetStartFileLimit(ctx context.Context, limit int) error {
	hard, known := raisedHardLimit(s.unitProperty(ctx, "LimitNOFILE"), limit)
	if !known {
		return fault.Retry(fault.Unavailable, "systemd did not give the limit on open files of %s; send the job again", s.unit)
	}
	text := fmt.Sprintf("# Written by yak-agent, because the web server keeps the logs of every site open.\n[Service]\nLimitNOFILE=%d:%s\n",
		limit, hard)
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
