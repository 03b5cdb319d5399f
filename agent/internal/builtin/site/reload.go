package site

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/webproc"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// errReloadRefused ends the wait for a reload that nginx has given up.
var errReloadRefused = errors.New("the reload was refused")

// quotingLog runs work, which reloads a web server. If work fails, the error quotes what the server logged meanwhile.
// A reload is only a signal, so systemctl reports success even when the server then rejects its configuration.
// otherLogs are more error logs to read.
func quotingLog(ctx context.Context, server *service.Service, work func(context.Context) error, otherLogs ...string) error {
	log := webproc.Process(server.PID()).OpenErrorLog(otherLogs...)
	defer log.Close()
	watched, cancel := context.WithCancelCause(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for backoff.Sleep(watched, probeInterval) == nil {
			if _, fatal := log.Read(); fatal {
				cancel(errReloadRefused)
			}
		}
	})
	err := work(watched)
	cancel(nil)
	watcher.Wait()
	lines, _ := log.Read()
	if err == nil || ctx.Err() != nil || len(lines) == 0 {
		return err
	}
	if errors.Is(context.Cause(watched), errReloadRefused) {
		err = fmt.Errorf("%s refused the reload, and kept its old configuration", server.Name())
	}
	return fault.New(fault.ExecutionFailed, "%w; its error log says: %s", err, strings.Join(lines, "; ")).
		With("output", strings.Join(lines, "\n"))
}

// reload reloads a web server whose configuration has passed its test.
func reload(ctx context.Context, server *service.Service) error {
	return quotingLog(ctx, server, server.Reload)
}

// runReload runs SERVICE_RELOAD for a web server. Like a change, it needs open files, and quotes the server if it fails.
func (s *Sites) runReload(ctx context.Context, job command.Job, c command.Command, server *service.Service) (command.Result, error) {
	if live := s.live(); len(live) > 0 && string(live[0].Server) == server.Name() {
		repairs, err := raiseFileLimit(ctx, server, len(live), false)
		if err != nil {
			return command.Result{}, err
		}
		for _, repair := range repairs {
			fmt.Fprintln(job.Stdout(), repair)
		}
	}
	var result command.Result
	err := quotingLog(ctx, server, func(ctx context.Context) (err error) {
		result, err = c.Run(ctx, job)
		return err
	})
	return result, err
}
