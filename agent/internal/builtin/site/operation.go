package site

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/confscan"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// operation is one job's exclusive access to the web server, with the state of the host as the job found it.
type operation struct {
	sites   *Sites
	job     command.Job
	dryRun  bool
	cfg     Config
	server  *service.Service
	layout  vhost.Layout
	tree    *confscan.Tree
	records []record
	// http and https are where the sites listen.
	http, https placedPort
	// repairs describe what had to be fixed before the change. The web server must be reloaded after a repair.
	repairs []string
}

// runExclusive takes the change lock, checks that the host is ready for a change, and runs work.
func (s *Sites) runExclusive(ctx context.Context, job command.Job, dryRun bool, work func(*operation) (command.Result, error)) (command.Result, error) {
	job.Step("check", "checking the web server and its configuration")
	release, err := s.lock(ctx)
	if err != nil {
		return command.Result{UnchangedIfStopped: true}, err
	}
	defer release()
	op := &operation{sites: s, job: job, dryRun: dryRun}
	var result command.Result
	err = op.begin(ctx)
	if err == nil {
		result, err = work(op)
	}
	result.Changed = result.Changed || (len(op.repairs) > 0 && !dryRun)
	result.UnchangedIfStopped = !result.Changed // A change that is stopped is undone, or else says that it is not.
	return result, err
}

func (s *Sites) lock(ctx context.Context) (release func(), err error) {
	select {
	case s.changeLock <- struct{}{}:
		return func() {
			s.invalidateCache()
			<-s.changeLock
		}, nil
	case <-ctx.Done():
		return nil, fmt.Errorf("waiting for another change to the web server: %w", ctx.Err())
	}
}

// Serialize wraps the SERVICE_ commands, so that a command for a web server never runs during a change to a site.
func (s *Sites) Serialize(commands []command.Command) []command.Command {
	wrapped := slices.Clone(commands)
	for i, c := range commands {
		wrapped[i] = command.New(c.Spec, func(ctx context.Context, job command.Job, args commandspec.ServiceArgs) (command.Result, error) {
			named, err := s.services.Resolve(ctx, args.Service) // The command itself reports an error.
			if err == nil && (named.Name() == service.Nginx || named.Name() == service.Apache) {
				release, err := s.lock(ctx)
				if err != nil {
					return command.Result{UnchangedIfStopped: true}, err
				}
				defer release()
				if c.Spec.Type == commandspec.ServiceReload && !args.DryRun {
					return s.runReload(ctx, job, c, named)
				}
			}
			return c.Run(ctx, job)
		})
	}
	return wrapped
}

// running reports whether a web server is running. An unknown state counts as running.
func running(ctx context.Context, server *service.Service) bool {
	return server.State(ctx) != service.Stopped
}

func (op *operation) begin(ctx context.Context) error {
	if exists(op.sites.undoPath()) {
		if op.dryRun {
			return fault.Retry(fault.WrongState, "an interrupted change has yet to be undone; any change that is not a dry run does that")
		}
		op.job.Step("recover", "undoing an interrupted change")
		if err := op.sites.recover(ctx); err != nil {
			return err
		}
		op.repairs = append(op.repairs, "undid an interrupted change")
	}
	var err error
	op.records, err = op.sites.records()
	if err != nil {
		return err
	}
	name, err := op.pickServer(ctx)
	if err != nil {
		return err
	}
	op.cfg, err = op.sites.cfg.forServer(name, op.server.ConfigFile())
	if err != nil {
		return err
	}
	if err := op.repair(ctx); err != nil {
		return err
	}
	op.tree, err = confscan.Read(name, op.server.ConfigFile(), op.cfg.ConfigDir)
	if err != nil {
		return err
	}
	op.layout = op.cfg.layout(name)
	op.layout.BucketSize = op.tree.BucketSize
	op.layout.HTTP2 = op.detectHTTP2(ctx)
	op.place(ctx)
	return ctx.Err()
}

func (op *operation) pickServer(ctx context.Context) (vhost.Server, error) {
	choices := []vhost.Server{vhost.Nginx, vhost.Apache}
	if set := vhost.Server(op.sites.cfg.WebServer); set != "" {
		if !slices.Contains(choices, set) {
			return "", fault.New(fault.WrongState, "the agent's setting web_server is %q; it must be nginx or apache", set)
		}
		choices = []vhost.Server{set}
	}
	if i := slices.IndexFunc(op.records, func(r record) bool { return !r.Deleted }); i >= 0 {
		r := op.records[i]
		if !slices.Contains(choices, r.Server) {
			return "", fault.New(fault.WrongState, "%s is on %s, but the agent's web_server is %s; set it back and delete the sites before you switch",
				r.Domain, r.Server, choices[0])
		}
		choices = []vhost.Server{r.Server}
	}
	for _, name := range choices {
		if server, err := op.sites.services.Get(string(name)); err == nil && running(ctx, server) {
			op.server = server
			return name, nil
		}
	}
	if err := ctx.Err(); err != nil {
		return "", err
	}
	if len(choices) == 1 {
		return "", fault.Retry(fault.WrongState, "%s is not running; start it with SERVICE_START", choices[0])
	}
	return "", fault.Retry(fault.WrongState, "neither nginx nor apache is running; start one with SERVICE_START")
}

// repair fixes what would make any reload fail.
func (op *operation) repair(ctx context.Context) error {
	if !exists(op.cfg.LogDir) {
		op.repairs = append(op.repairs, "made the missing log folder "+op.cfg.LogDir)
		if !op.dryRun {
			if err := makeDir(op.cfg.LogDir); err != nil {
				return err
			}
		}
	}
	repairs, err := raiseFileLimit(ctx, op.server, len(op.others(""))+1, op.dryRun)
	op.repairs = append(op.repairs, repairs...)
	return err
}

// checkLive tests the current configuration, so that an existing fault is not blamed on the change.
func (op *operation) checkLive(ctx context.Context) error {
	if !exists(op.cfg.LogDir) {
		return nil // This is a dry run, and without the folder the test would fail for that alone.
	}
	err := op.server.Test(ctx)
	if err == nil || ctx.Err() != nil {
		return ctx.Err()
	}
	return fault.New(fault.WrongState, "%s's configuration was already broken, and is left as it was; fix it and try again: %w", op.layout.Server, op.explainInclude(err)).
		With("reason", "already_broken")
}

// makeDir makes a folder that the web server's workers can enter, whatever the umask.
func makeDir(dir string) error {
	if exists(dir) {
		return nil
	}
	if err := makeDir(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, publicDir); err != nil {
		return err
	}
	return os.Chmod(dir, publicDir)
}

// find returns a domain's record, or nil. It may be that of a deleted site.
func (op *operation) find(domain string) *record {
	if i := slices.IndexFunc(op.records, func(r record) bool { return r.Domain == domain }); i >= 0 {
		return &op.records[i]
	}
	return nil
}

// site returns a live site's record, or nil.
func (op *operation) site(domain string) *record {
	if r := op.find(domain); r != nil && !r.Deleted {
		return r
	}
	return nil
}

// others returns every live site except the domain's.
func (op *operation) others(domain string) []record {
	return slices.DeleteFunc(slices.Clone(op.records), func(r record) bool { return r.Deleted || r.Domain == domain })
}

// refuseAlias stops a job that names a site by one of its aliases.
func (op *operation) refuseAlias(domain string) error {
	for _, r := range op.others(domain) {
		if slices.Contains(r.Aliases, domain) {
			return fault.Field("domain", "%s is an alias of the site %s; name that", domain, r.Domain)
		}
	}
	return nil
}
