package agent

import (
	"context"
	"maps"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/runner"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Reload replaces the settings of a running agent. If it returns an error, nothing has changed. It waits for Run to
// start, but for no job, so a command may call it.
//
// Running jobs go on as they began. Jobs that have not started are judged by the new settings. The connection
// stays, unless the new settings leave out its gateway or its transport; it then lasts until another has been made.
//
// A nil Commands, Host, Journal or Logger, or an empty Token, keeps the present one. Now and OnConnection are
// ignored. A different StateDir, RuntimeDir, Supervise, Journal or Logger is refused, as is a different Token before
// the agent has enrolled.
// To change the log's level, give the Logger a [log/slog.LevelVar].
//
// Commands hold locks and caches, so old and new ones never change the host side by side. While an old command is
// making a change, further changes stay queued, and the old Host and the old read-only commands stay in use. SHELL,
// SCRIPT_RUN, QUERY and AGENT_UPDATE hold no such state, so they neither wait nor are waited for.
func (a *Agent) Reload(ctx context.Context, config Config) error {
	result := make(chan error, 1)
	select {
	case a.reloads <- reloadRequest{config, result}:
		return <-result
	case <-a.stopped:
		return fault.New(fault.WrongState, "the agent has stopped; it reads its settings when it starts again")
	case <-ctx.Done():
		return ctx.Err()
	}
}

type reloadRequest struct {
	config Config
	result chan<- error
}

// reloader applies one reload at a time, and owns the background work of the Host that is in use.
type reloader struct {
	*Agent
	// retiring is the settings whose commands and Host are still in use, while newer ones wait. It is usually nil.
	retiring *settings
	stopWork func()
}

func (r *reloader) run(ctx context.Context) {
	const pollInterval = 100 * time.Millisecond
	r.startWork(ctx)
	defer func() { r.stopWork() }()
	for {
		var poll <-chan time.Time
		if r.retiring != nil {
			poll = time.After(pollInterval)
		}
		select {
		case <-ctx.Done():
			return
		case request := <-r.reloads:
			request.result <- r.apply(ctx, request.config)
		case <-poll:
			if r.switchCommands(ctx) {
				r.config.Logger.Info("the commands use their new settings")
			}
		}
	}
}

func (r *reloader) apply(ctx context.Context, config Config) error {
	current := r.settings.Load()
	if err := r.checkFixed(config); err != nil {
		return err
	}
	newCommands := config.Commands != nil || config.Host != nil
	if config.Commands == nil {
		config.Commands = current.Commands
	}
	if config.Host == nil {
		config.Host = current.Host
	}
	config.Logger, config.Now = current.Logger, current.Now
	next, err := newSettings(config)
	if err != nil {
		return err
	}

	if newCommands && r.retiring == nil {
		r.retiring = current
	}
	r.settings.Store(next)
	// The runner comes first, so that it accepts whatever the gateway has been told that it does.
	r.runner.Reload(r.policy(next, r.retiring))
	r.host.setSettings(next)
	r.reloaded.Notify()
	if r.retiring != nil && !r.switchCommands(ctx) {
		r.config.Logger.Info("the commands' new settings wait for the running changes to end, and so do further changes")
	}
	return nil
}

// checkFixed refuses a change to a setting that only a new Agent can have.
func (a *Agent) checkFixed(next Config) error {
	now, token := a.config, strings.TrimSpace(next.Token)
	switch {
	case filepath.Clean(next.StateDir) != filepath.Clean(now.StateDir):
		return fault.Field("state-dir", "cannot change while the agent runs; set it back to %s, or restart the agent", now.StateDir)
	case token != "" && token != now.Token && a.credentials.Load() == nil:
		return fault.Field("token", "cannot change while the agent is enrolling; restart the agent")
	case next.Journal != nil && next.Journal != now.Journal:
		return fault.Field("journal", "cannot change while the agent runs; leave it nil")
	case next.RuntimeDir != now.RuntimeDir:
		return fault.Field("runtime-dir", "cannot change while the agent runs; set it back, or restart the agent")
	case next.Supervise != now.Supervise:
		return fault.Field("supervise", "cannot change while the agent runs; set it back, or restart the agent")
	case next.Logger != nil && next.Logger != now.Logger:
		return fault.Field("logger", "cannot change while the agent runs; leave it nil")
	}
	return nil
}

// switchCommands puts the newest commands and Host to use, unless an old command is still making a change. It
// reports whether it has. Nothing has called them before, so they have cached nothing that such a change outdates.
func (r *reloader) switchCommands(ctx context.Context) bool {
	if r.runner.Changing() {
		return false
	}
	next := r.settings.Load()
	r.stopWork()
	r.host.setSource(ctx, next.Host)
	r.retiring = nil
	r.runner.Reload(r.policy(next, nil))
	r.startWork(ctx)
	return true
}

func (r *reloader) startWork(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	var work sync.WaitGroup
	if host, ok := r.settings.Load().Host.(command.Worker); ok {
		work.Go(func() { host.Work(ctx, r.config.Logger) })
	}
	r.stopWork = func() {
		cancel()
		work.Wait()
	}
}

// policy returns the runner's part of some settings. retiring is nil unless older commands are still in use.
func (a *Agent) policy(s, retiring *settings) runner.Policy {
	p := runner.Policy{
		Commands: s.byType, Allowed: s.allowed, OrderKeys: a.commandKeys,
		Capabilities: func() []string { return s.capabilities(a.host.found.Load()) },
	}
	if len(s.OrderKeys) > 0 {
		p.OrderKeys = func() [][]byte { return s.OrderKeys }
		p.Pinned = true
	}
	if retiring != nil {
		p.HoldChanges = true
		p.Commands = maps.Clone(s.byType)
		for name, old := range retiring.byType {
			if old.Spec.ReadOnly && p.Commands[name].Spec.ReadOnly {
				p.Commands[name] = old
			}
		}
	}
	return p
}
