package install

import (
	"cmp"
	"context"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
)

const (
	unitName = "yak-agent.service"
	// pollInterval is well below the unit's RestartSec, so that an exit is seen before the next start.
	pollInterval = 250 * time.Millisecond
)

// unit holds properties of the agent's service, as `systemctl show` names them.
type unit map[string]string

func readUnit(ctx context.Context) (unit, error) {
	output, err := systemctl(ctx, "show", unitName,
		"--property=LoadState,UnitFileState,ActiveState,SubState,Type,StatusText,InvocationID")
	u := unit{}
	for line := range strings.SplitSeq(output, "\n") {
		name, value, _ := strings.Cut(line, "=")
		u[name] = value
	}
	return u, err
}

func (u unit) missing() bool { return u["LoadState"] == "not-found" }
func (u unit) masked() bool  { return u["LoadState"] == "masked" }

func (u unit) running() bool {
	return u["ActiveState"] == "active" || u["ActiveState"] == "reloading" || u["ActiveState"] == "refreshing"
}

func (u unit) exited() bool {
	return u["ActiveState"] == "failed" || u["ActiveState"] == "inactive" || strings.HasPrefix(u["SubState"], "auto-restart")
}

// silent says that the agent tells systemd nothing, as under the unit of v0.1.0.
func (u unit) silent() bool { return !strings.HasPrefix(u["Type"], "notify") }

// connected is true of any silent agent that runs.
func (u unit) connected() bool {
	return u.running() && (u.silent() || strings.HasPrefix(u["StatusText"], statusConnected))
}

func systemctl(ctx context.Context, args ...string) (string, error) {
	output, err := exec.CommandContext(ctx, "systemctl", args...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("systemctl %s: %w: %s", args[0], err, strings.TrimSpace(string(output)))
	}
	return string(output), nil
}

// runService enables and starts the service as far as that is needed, and waits for its connection.
func (i *installer) runService(ctx context.Context, before unit) error {
	var steps [][]string
	// A running agent reads a new token or proxy only when it starts.
	restart := i.changed || !i.enrolled || !before.running()
	if restart {
		// `start` alone would wait for ever for an agent that hangs, and `restart` would hide which run has failed.
		steps = [][]string{{"daemon-reload"}, {"stop", unitName}, {"start", "--no-block", unitName}}
	}
	if before["UnitFileState"] != "enabled" {
		steps = append(steps, []string{"enable", unitName})
	}
	for _, step := range steps {
		if _, err := systemctl(ctx, step...); err != nil {
			return err
		}
		i.changed = true
	}
	if !restart {
		return i.awaitConnection(ctx, "")
	}
	i.Note("started %s, and waiting for it to connect", unitName)
	return i.awaitConnection(ctx, before["InvocationID"])
}

// awaitConnection ignores the run of the service that has the ID earlierRun.
func (i *installer) awaitConnection(ctx context.Context, earlierRun string) error {
	for deadline := time.Now().Add(i.Wait); ; {
		u, err := readUnit(ctx)
		if err != nil {
			return err
		}
		run, status := u["InvocationID"], u["StatusText"]
		switch {
		case run == "" || run == earlierRun:
		case u.exited():
			return exitError(lastLogLine(ctx, run))
		case u.connected() && !u.silent():
			return nil
		case u.connected():
			if credentials, _ := i.credentials(); credentials != nil && credentials.Bound {
				i.Note("this host's older agent does not report its connection; it is running, and has connected at least once")
				return nil
			}
		case strings.HasPrefix(status, statusRefused):
			return fault.New(fault.Unauthorized, "the agent %s; to enrol this host anew, stop %s, remove %s, and run a new line",
				status, unitName, i.settings.stateDir())
		}
		if time.Now().After(deadline) {
			return fault.New(fault.Timeout, "after %s the agent %s; see `journalctl -u yak-agent`",
				i.Wait, cmp.Or(status, "has not connected"))
		}
		if err := backoff.Sleep(ctx, pollInterval); err != nil {
			return err
		}
	}
}

// exitError says that the agent has exited, and holds the last line that it printed.
type exitError string

func (e exitError) Error() string {
	return "the agent has stopped: " + cmp.Or(string(e), "see `journalctl -u yak-agent`")
}

// lastLogLine returns the last line that one run of the agent printed, or "" if the journal does not have it.
func lastLogLine(ctx context.Context, run string) string {
	_ = exec.CommandContext(ctx, "journalctl", "--sync").Run() // Without it, the line may only be missing.
	//nolint:gosec // systemd made the ID
	line, _ := exec.CommandContext(ctx, "journalctl", "--quiet", "--all", "--output=cat", "--lines=1", "_SYSTEMD_INVOCATION_ID="+run).Output()
	return strings.TrimPrefix(strings.TrimSpace(string(line)), "yak-agent: ")
}
