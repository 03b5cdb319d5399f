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
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// turn is one job's hold on the web server, and the host as the job found it.
type turn struct {
	sites   *Sites
	job     command.Job
	dryRun  bool
	cfg     Config
	server  *service.Service
	layout  vhost.Layout
	tree    *confscan.Tree
	records []record
	// repairs are what had to be mended before the change. The server must read
	// its files again after them.
	repairs []string
}

// inTurn runs work when no other change runs, on a host that is fit for one.
func (s *Sites) inTurn(ctx context.Context, job command.Job, dryRun bool, work func(*turn) (command.Result, error)) (command.Result, error) {
	job.Step("check", "checking the web server and its configuration")
	release, err := s.take(ctx)
	if err != nil {
		return command.Result{}, err
	}
	defer release()
	t := &turn{sites: s, job: job, dryRun: dryRun}
	var result command.Result
	if err = t.begin(ctx); err == nil {
		result, err = work(t)
	}
	result.Changed = result.Changed || (len(t.repairs) > 0 && !dryRun)
	return result, err
}

func (s *Sites) take(ctx context.Context) (release func(), err error) {
	select {
	case s.turn <- struct{}{}:
		return func() { s.forget(); <-s.turn }, nil
	case <-ctx.Done():
		return nil, fmt.Errorf("waiting for another change to the web server: %w", ctx.Err())
	}
}

// InTurn wraps the SERVICE_ commands, so that one for a web server does not run in
// the middle of a change to a site.
func (s *Sites) InTurn(commands []command.Command) []command.Command {
	wrapped := slices.Clone(commands)
	for i, c := range commands {
		wrapped[i] = command.New(c.Spec, func(ctx context.Context, job command.Job, args commandspec.ServiceArgs) (command.Result, error) {
			if name, _ := commandspec.ServiceName(args.Service); name == service.Nginx || name == service.Apache {
				release, err := s.take(ctx)
				if err != nil {
					return command.Result{}, err
				}
				defer release()
			}
			return c.Run(ctx, job)
		})
	}
	return wrapped
}

// Recover puts back a change that a crash cut short. Every change begins with
// this; an agent calls it when it starts, for a job that is never resumed.
func (s *Sites) Recover(ctx context.Context) error {
	release, err := s.take(ctx)
	if err != nil {
		return err
	}
	defer release()
	return s.recover(ctx)
}

func (s *Sites) recover(ctx context.Context) error {
	pending, err := undo.Load(s.undoPath())
	if pending == nil {
		return err
	}
	if err := pending.Revert(); err != nil {
		return fmt.Errorf("cannot undo an interrupted change: %w", err)
	}
	server, err := s.services.Get(pending.Server)
	if err != nil {
		return err
	}
	// A server that is stopped, or broken by somebody else, reads the old files
	// once the operator has seen to it.
	if running(ctx, server) && server.Test(ctx) == nil {
		if err := server.Reload(ctx); err != nil {
			return fmt.Errorf("cannot undo an interrupted change: %w", err)
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return undo.Write(s.undoPath(), 0, nil)
}

// running gives a server whose state cannot be told the benefit of the doubt.
func running(ctx context.Context, server *service.Service) bool {
	return server.State(ctx) != service.Stopped
}

func (t *turn) begin(ctx context.Context) error {
	if exists(t.sites.undoPath()) {
		if t.dryRun {
			return fault.Retry(fault.WrongState, "an interrupted change has yet to be undone; any change that is not a dry run does that")
		}
		t.job.Step("recover", "undoing an interrupted change")
		if err := t.sites.recover(ctx); err != nil {
			return err
		}
		t.repairs = append(t.repairs, "undid an interrupted change")
	}
	var err error
	if t.records, err = t.sites.records(); err != nil {
		return err
	}
	name, err := t.pickServer(ctx)
	if err != nil {
		return err
	}
	if t.cfg, err = t.sites.cfg.forServer(name, t.server.ConfigFile()); err != nil {
		return err
	}
	if err := t.checkLive(ctx, name); err != nil {
		return err
	}
	if t.tree, err = confscan.Read(name, t.server.ConfigFile(), t.cfg.ConfigDir); err != nil {
		return err
	}
	t.layout = t.cfg.layout(name)
	t.layout.BucketSize = t.tree.BucketSize
	return nil
}

func (t *turn) pickServer(ctx context.Context) (vhost.Server, error) {
	choices := []vhost.Server{vhost.Nginx, vhost.Apache}
	if set := vhost.Server(t.sites.cfg.WebServer); set != "" {
		if !slices.Contains(choices, set) {
			return "", fault.New(fault.WrongState, "the agent's setting web_server is %q; it must be nginx or apache", set)
		}
		choices = []vhost.Server{set}
	}
	if i := slices.IndexFunc(t.records, func(r record) bool { return !r.Deleted }); i >= 0 {
		r := t.records[i]
		if !slices.Contains(choices, r.Server) {
			return "", fault.New(fault.WrongState, "%s is on %s, but the agent's web_server is %s; set it back and delete the sites before you switch",
				r.Domain, r.Server, choices[0])
		}
		choices = []vhost.Server{r.Server}
	}
	for _, name := range choices {
		if server, err := t.sites.services.Get(string(name)); err == nil && running(ctx, server) {
			t.server = server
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

// checkLive tests the configuration as it stands, so that a fault in it is not
// blamed on the change.
func (t *turn) checkLive(ctx context.Context, name vhost.Server) error {
	if !exists(t.cfg.LogDir) {
		t.repairs = append(t.repairs, "made the missing log folder "+t.cfg.LogDir)
		if t.dryRun {
			return nil // Without the folder the test would fail for that alone.
		}
		if err := makeDir(t.cfg.LogDir); err != nil {
			return err
		}
	}
	err := t.server.Test(ctx)
	if err == nil || ctx.Err() != nil {
		return ctx.Err()
	}
	return fault.New(fault.WrongState, "%s's configuration was already broken, and is left as it was; mend it and try again: %w", name, err).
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
func (t *turn) find(domain string) *record {
	if i := slices.IndexFunc(t.records, func(r record) bool { return r.Domain == domain }); i >= 0 {
		return &t.records[i]
	}
	return nil
}

// site returns a live site's record, or nil.
func (t *turn) site(domain string) *record {
	if r := t.find(domain); r != nil && !r.Deleted {
		return r
	}
	return nil
}

// others returns the live sites but one.
func (t *turn) others(domain string) []record {
	return slices.DeleteFunc(slices.Clone(t.records), func(r record) bool { return r.Deleted || r.Domain == domain })
}

// refuseAlias stops a job that names a site by one of its aliases.
func (t *turn) refuseAlias(domain string) error {
	for _, r := range t.others(domain) {
		if slices.Contains(r.Aliases, domain) {
			return fault.Field("domain", "%s is an alias of the site %s; name that", domain, r.Domain)
		}
	}
	return nil
}
