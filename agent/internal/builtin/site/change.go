package site

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/undo"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	publicDir   fs.FileMode = 0o755
	publicFile  fs.FileMode = 0o644
	privateFile fs.FileMode = 0o600

	trialFile = ".yakgate-trial"
)

// change takes one site from one record to another. Its edits are grouped and ordered so that the configuration on
// disk is valid after every single edit.
type change struct {
	*operation
	old  *record // Nil unless the site is live.
	next record
	// content lists the folders and files to create in the sites folder.
	content []undo.Made
	// stage writes what the new files refer to. swap replaces the files that the web server reads.
	// commit removes what is obsolete, and writes the record.
	stage, swap, commit []undo.Edit
	// shared are the files that all sites share, as they are after the change.
	shared    []vhost.SharedFile
	artifacts []*agentv1.Artifact
	// warnings say why visitors may not get the site. upstreamError is the one about the program behind it.
	warnings      []string
	upstreamError string
	// failedTest says that the web server's own test refused the configuration.
	failedTest bool
	// swapped says that the web server may have read the new files. reloaded says that it was told to reload.
	swapped, reloaded bool
}

func (c *change) edits() []undo.Edit { return slices.Concat(c.stage, c.swap, c.commit) }

// run makes the change, or only shows it in a dry run. The result has summary if something was changed.
func (c *change) run(ctx context.Context, summary string) (command.Result, error) {
	differs := len(c.edits())+len(c.content)+len(c.repairs) > 0
	// A change is tested by its trial. The configuration as it is gets a test of its own only if there is no trial,
	// or if the trial fails, because a test takes seconds on a host with many sites.
	if c.dryRun || !differs {
		if err := c.checkLive(ctx); err != nil && !c.dropsBrokenInclude(err) {
			return command.Result{}, err
		}
	}
	if err := c.refuseTooManySites(); err != nil {
		return command.Result{}, err
	}
	if c.dryRun {
		return c.showDiff(differs, "")
	}
	if !differs && c.verifyOnce(ctx) == nil {
		c.finish(ctx)
		return c.result(c.next.Domain+" is already as asked", false, c.report())
	}
	if err := c.awaitRoomForWorkers(ctx); err != nil {
		return command.Result{}, err
	}
	pending := c.undoRecord()
	if err := pending.Save(c.sites.undoPath()); err != nil {
		return command.Result{}, fmt.Errorf("cannot write the undo record, so nothing was changed: %w", err)
	}
	if err := c.steps(ctx); err != nil {
		if ctx.Err() != nil {
			err = ctx.Err()
		}
		if undoErr := c.rollBack(ctx, pending); undoErr != nil {
			return command.Result{Changed: true}, fmt.Errorf("%w; putting things back failed too, and the next change tries again: %s", err, undoErr.Error())
		}
		if c.failedTest && ctx.Err() == nil {
			if liveErr := c.checkLive(ctx); liveErr != nil {
				return command.Result{}, liveErr
			}
		}
		return command.Result{}, fmt.Errorf("%w; everything was put back", err)
	}
	c.finish(ctx)
	return c.result(summary, true, c.report())
}

func (c *change) undoRecord() undo.Record {
	r := undo.Record{Server: string(c.layout.Server), Edits: c.edits(), Made: slices.Clone(c.content)}
	home := filepath.Dir(c.server.ConfigFile())
	r.Made = append(r.Made, undo.Made{Dir: home, Name: trialFile})
	if site := c.vhost(c.next); c.old == nil {
		for _, log := range []string{site.AccessLog, site.ErrorLog} {
			if !exists(log) {
				r.Made = append(r.Made, undo.Made{Dir: c.cfg.LogDir, Name: filepath.Base(log)})
			}
		}
	}
	return r
}

// step is one part of a change, which the job reports when it begins.
type step struct {
	name, message string
	do            func(context.Context) error
}

func (c *change) steps(ctx context.Context) error {
	name := string(c.layout.Server)
	err := c.take(ctx,
		step{"stage", "preparing folders and files", c.prepare},
		step{"test", "having " + name + " test a trial copy of its configuration", c.test},
		step{"swap", "replacing the live files", c.swapFiles},
	)
	if err != nil {
		return err
	}
	// Apache logs a fault in a virtual host, such as a key that it cannot use, in that site's own log.
	err = quotingLog(ctx, c.server, func(ctx context.Context) error {
		return c.take(ctx,
			step{"reload", "reloading " + name, c.reload},
			step{"verify", "asking " + name + " for " + c.next.Domain, c.verify},
		)
	}, c.vhost(c.next).ErrorLog)
	if err != nil {
		return err
	}
	return c.take(ctx, step{"commit", "recording the site", func(context.Context) error {
		if err := apply(c.commit); err != nil {
			return err
		}
		return undo.Write(c.sites.undoPath(), 0, nil)
	}})
}

func (c *change) take(ctx context.Context, steps ...step) error {
	for _, s := range steps {
		c.job.Step(s.name, s.message)
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := s.do(ctx); err != nil {
			return err
		}
	}
	return nil
}

func apply(edits []undo.Edit) error {
	for _, edit := range edits {
		if err := edit.Apply(); err != nil {
			return err
		}
	}
	return nil
}

func (c *change) prepare(context.Context) error {
	if err := makeDir(c.cfg.challengeDir()); err != nil {
		return err
	}
	if !c.next.Deleted {
		if err := c.cfg.createLogs(c.next.Domain); err != nil {
			return err
		}
	}
	if err := c.makePasswordDir(); err != nil {
		return err
	}
	if err := makeContent(c.content); err != nil {
		return err
	}
	return apply(c.stage)
}

func (c *change) swapFiles(context.Context) error {
	c.swapped = true
	return apply(c.swap)
}

func (c *change) test(ctx context.Context) error {
	files := map[string][]byte{}
	for _, edit := range c.swap {
		files[filepath.Base(edit.Path)] = edit.New
	}
	included := slices.DeleteFunc(slices.Clone(c.shared), func(f vhost.SharedFile) bool { return !f.Included })
	for _, f := range included {
		delete(files, filepath.Base(f.Path))
	}
	text := c.tree.Trial(files)
	for _, f := range included {
		text = f.Inline(text)
	}
	trial := filepath.Join(filepath.Dir(c.server.ConfigFile()), trialFile)
	defer os.Remove(trial)
	if err := os.WriteFile(trial, text, privateFile); err != nil {
		return err
	}
	name := c.server.Name()
	trialServer, err := service.NewSet(service.Config{name: {Binary: c.server.Binary(), ConfigFile: trial}}).Get(name)
	if err != nil {
		return err
	}
	err = trialServer.Test(ctx)
	c.failedTest = err != nil
	return err
}

// reload tests the live configuration before reloading it. The operator may have configured a different test, or
// may have just saved a file.
func (c *change) reload(ctx context.Context) error {
	if err := c.server.Test(ctx); err != nil {
		c.failedTest = true
		return err
	}
	c.reloaded = true
	return c.server.Reload(ctx)
}

// finish closes the logs to other users, and collects the warnings of a change that has succeeded.
func (c *change) finish(ctx context.Context) {
	// The reload has made the web server create any log that was missing.
	if err := c.cfg.protectLogs(); err != nil {
		c.warnings = append(c.warnings, err.Error())
	}
	if c.next.Deleted {
		return
	}
	if c.http.warning != "" {
		c.warnings = append(c.warnings, c.http.warning)
	}
	if c.https.warning != "" && c.next.Certificate != nil {
		c.warnings = append(c.warnings, c.https.warning)
	}
	if !c.next.Settings.Suspended {
		c.checkRoot()
		c.checkBackend(ctx)
	}
}
