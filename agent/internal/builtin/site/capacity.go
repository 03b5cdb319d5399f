package site

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/webproc"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
)

func (op *operation) process() webproc.Process { return webproc.Process(op.server.PID()) }

// fileDemand is how many files a web server keeps open.
type fileDemand struct {
	// steady is the number in each process. peak is the number in the main process during a reload.
	steady, peak int
}

// demandFor estimates the open files of a web server that has, or is about to have, a number of sites.
func demandFor(server *service.Service, sites int) fileDemand {
	// Apache opens a site's access log once for HTTP and once for HTTPS, and closes the old files first. nginx opens
	// each log once, but keeps the old files until it has opened all the new ones.
	perSite, generations := 3, 1
	if server.Name() == service.Nginx {
		perSite, generations = 2, 2
	}
	steady := max(webproc.Process(server.PID()).OpenFiles()+perSite, perSite*sites)
	return fileDemand{steady: steady, peak: generations * steady}
}

// raiseFileLimit makes the web server's limit on open files high enough for a number of sites, both in the running
// process and for its next start. No restart is needed. It returns a description of each thing that it changed.
func raiseFileLimit(ctx context.Context, server *service.Service, sites int, dryRun bool) (repairs []string, err error) {
	need := demandFor(server, sites).peak + SpareFiles
	want := max(RaisedFileLimit, 2*need)
	if need > usualFileLimit {
		if start, known := server.StartFileLimit(ctx); known && start < need {
			repairs = append(repairs, fmt.Sprintf("let %s start with up to %d open files, in %s", server.Name(), want, server.FileLimitDropIn()))
			if !dryRun {
				if err := server.SetStartFileLimit(ctx, want); err != nil {
					return nil, fmt.Errorf("cannot raise %s's limit on open files: %w", server.Name(), err)
				}
			}
		}
	}
	main := webproc.Process(server.PID())
	old := main.FileLimit()
	if old == 0 || old >= need {
		return repairs, nil
	}
	if !dryRun {
		main.RaiseFileLimit(want)
		want = main.FileLimit()
	}
	if want > old {
		repairs = append(repairs, fmt.Sprintf("raised %s's limit on open files from %d to %d", server.Name(), old, want))
	}
	return repairs, nil
}

// usualFileLimit is what systemd and login shells give a process by default.
const usualFileLimit = 1024

// refuseTooManySites fails if one more site would leave the web server unable to reload, or to take connections.
func (c *change) refuseTooManySites() error {
	if c.old != nil || c.next.Deleted {
		return nil
	}
	demand := demandFor(c.server, len(c.others(c.next.Domain))+1)
	refuse := func(limit int, remedy string) error {
		return fault.New(fault.LimitExceeded, "%s may open only %d files, which is too few for the logs of another site; %s", c.layout.Server, limit, remedy).
			With("limit", strconv.Itoa(limit))
	}
	if limit := c.tree.WorkerFiles; limit > 0 && demand.steady+FewestSpareFiles > limit {
		return refuse(limit, fmt.Sprintf("raise worker_rlimit_nofile in its configuration to %d", RaisedFileLimit))
	}
	// A dry run has not raised the limit, so it cannot tell how far the limit can be raised.
	if limit := c.process().FileLimit(); limit > 0 && !c.dryRun && demand.peak+FewestSpareFiles > limit {
		return refuse(limit, "the agent may not raise its hard limit, so restart it with a higher one")
	}
	return nil
}

// apacheDefaultProcesses is the event MPM's own ServerLimit.
const apacheDefaultProcesses = 16

// awaitRoomForWorkers fails if a reload could leave Apache with no place for a new process. An old process keeps its
// place until its last download or WebSocket ends. Once all places are taken, no site on the host answers.
func (op *operation) awaitRoomForWorkers(ctx context.Context) error {
	main := op.process()
	if op.layout.Server != vhost.Apache || !main.HasLibrary("mod_mpm_event.so") {
		return nil
	}
	limit, remedy := op.tree.ServerLimit, "raise its ServerLimit and restart it"
	if limit == 0 {
		limit = ApacheProcesses
		if info, err := os.Stat(filepath.Join(op.cfg.ConfigDir, vhost.LimitsFile)); err != nil || !main.StartedAfter(info.ModTime()) {
			limit = apacheDefaultProcesses
			remedy = fmt.Sprintf("restart it once with SERVICE_RESTART, which gives it room for %d", ApacheProcesses)
		}
	}
	var workers []webproc.Process
	// A process that is finishing its requests has closed its listeners.
	isOld := func(worker webproc.Process) bool { return len(worker.Listeners()) == 0 }
	hasRoom, err := process.Await(ctx, min(OldWorkersWait, op.cfg.AnswerTimeout), func() (bool, error) {
		workers = main.ThreadedWorkers()
		return len(workers)+min(SpareApacheProcesses, limit/4) <= limit || !slices.ContainsFunc(workers, isOld), nil
	})
	if err != nil || hasRoom {
		return err
	}
	return fault.Retry(fault.WrongState, "apache has %d of its %d processes, and some are still finishing long requests from before earlier reloads; "+
		"another reload could stop every site, so try again later, or %s", len(workers), limit, remedy).With("reason", "old_workers")
}
