package agentcmd

import (
	"context"
	"log/slog"
	"os"
	"reflect"
	"sync"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/commands/update"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
)

// reloader reads the settings of a running agent again. One goroutine uses it.
type reloader struct {
	agent *agent.Agent
	log   *slog.Logger
	// started has the settings with which the process started, and the Updater that runs the agent.
	started *options
	// applied has the settings in effect.
	applied *options
}

// start reloads at each signal, and at each request on the reload socket, until ctx ends. The agent must have locked
// its state folder, so that the socket is not that of another run.
func (r *reloader) start(ctx context.Context, workers *sync.WaitGroup, signals <-chan os.Signal) {
	requests := make(chan reloadRequest)
	if path := r.started.reloadSocket; path != "" {
		if listener, err := listenForReloads(path); err != nil {
			r.log.Warn("cannot listen on reload-socket, so only SIGHUP reloads the settings", "error", err)
		} else {
			workers.Go(func() { serveReloads(ctx, listener, requests) })
		}
	}
	workers.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-signals:
				_ = r.reloadAndLog(ctx) // A signal has nobody to answer.
			case answer := <-requests:
				answer <- r.reloadAndLog(ctx)
			}
		}
	})
}

func (r *reloader) reloadAndLog(ctx context.Context) error {
	if err := r.reload(ctx); err != nil {
		r.log.Error("the new settings are refused, and the old ones stay in effect", "error", fault.From(err).Message)
		return err
	}
	r.log.Info("reloaded the settings")
	return nil
}

func (r *reloader) reload(ctx context.Context) error {
	cmd := new(cobra.Command)
	next := declare(cmd)
	if err := next.settings.Reload(cmd, &r.started.settings); err != nil {
		return err
	}
	if next.reloadSocket != r.started.reloadSocket {
		return fault.Field("reload-socket", "cannot change while the agent runs; set it back, or restart the agent")
	}
	if err := next.parse(); err != nil {
		return err
	}
	if r.agent.Identity().ServerID == "" {
		next.readToken(textfile.ReadRegular)
	}
	if err := next.check(); err != nil {
		return err
	}
	// Commands with the same settings are kept, so that no job waits for new ones.
	if !reflect.DeepEqual(next.commands, r.applied.commands) || !sameSettings(&next.updater, &r.applied.updater) {
		if err := next.buildCommands(&r.started.updater); err != nil {
			return err
		}
	}
	if err := r.agent.Reload(ctx, next.agent); err != nil {
		return err
	}
	r.started.settings.SetLevel(&next.settings)
	r.applied = next
	next.logWarnings(r.log)
	return nil
}

func sameSettings(a, b *update.Updater) bool {
	return a.Proof == b.Proof && reflect.DeepEqual(a.ReleaseKeys, b.ReleaseKeys)
}
