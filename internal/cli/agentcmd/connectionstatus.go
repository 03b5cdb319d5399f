package agentcmd

import (
	"context"
	"log/slog"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/install"
	"github.com/yakgate/yakgate/internal/cli/systemd"
	"github.com/yakgate/yakgate/internal/cli/term"
)

// connectionStatus holds the latest news of the agent's connection that systemd has not been told.
type connectionStatus chan error

func newConnectionStatus() connectionStatus { return make(connectionStatus, 1) }

// set is the agent's OnConnection. Only one goroutine calls it, so it never blocks.
func (s connectionStatus) set(failure error) {
	select {
	case <-s: //nolint:errcheck // newer news replaces it
	default:
	}
	s <- failure
}

// report keeps the line of `systemctl status` up to date until ctx ends.
func (s connectionStatus) report(ctx context.Context, a *agent.Agent, log *slog.Logger) {
	for {
		select {
		case <-ctx.Done():
			return
		case failure := <-s:
			// A line break in a gateway's message would begin another notification.
			systemd.Status(log, term.Line(install.Status(a.Identity().ServerID, failure)))
		}
	}
}
