package site

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/commandspec"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func (s *Sites) delete(ctx context.Context, job command.Job) (command.Result, error) {
	args, err := commandspec.ParseSiteDelete(job.Args())
	if err != nil {
		return command.Result{}, err
	}
	return s.runExclusive(ctx, job, args.DryRun, func(op *operation) (command.Result, error) {
		known := op.find(args.Domain)
		if known == nil || (known.Deleted && !args.Purge) {
			return op.nothingToDelete(args.Domain)
		}
		if args.Purge {
			if err := op.refuseSharedFolder(known.Domain, known.Folder); err != nil {
				return command.Result{}, err
			}
		}
		c, err := op.plan(record{Domain: known.Domain, Folder: known.Folder, Deleted: true}, nil)
		if err != nil {
			return command.Result{}, err
		}
		if args.Purge {
			return c.purge(ctx)
		}
		if known.Folder == "" {
			return c.run(ctx, "deleted the site "+known.Domain)
		}
		kept := filepath.Join(op.cfg.SitesDir, known.Folder)
		c.artifacts = append(c.artifacts, &agentv1.Artifact{Name: "content", Kind: "directory", Ref: kept})
		return c.run(ctx, fmt.Sprintf("deleted the site %s, and kept %s", known.Domain, kept))
	})
}

func (op *operation) nothingToDelete(domain string) (command.Result, error) {
	if err := op.refuseAlias(domain); err != nil {
		return command.Result{}, err
	}
	c := &change{operation: op, next: record{Domain: domain, Deleted: true}}
	r := c.report()
	r.DryRun = op.dryRun
	return c.result("the agent has no site "+domain, false, r)
}

// purge deletes the site and then its files. Removing the files cannot be undone, so it happens after the commit.
// The record is removed last, so that a retry still knows the folder.
func (c *change) purge(ctx context.Context) (command.Result, error) {
	site, folder := c.vhost(c.next), c.next.Folder
	if c.dryRun {
		var removals string
		for _, log := range c.cfg.logFiles(c.next.Domain) {
			removals += fmt.Sprintf("remove %s\n", log)
		}
		if exists(site.Include) {
			removals += fmt.Sprintf("remove %s\n", site.Include)
		}
		if folder != "" {
			removals += fmt.Sprintf("remove %s\n", filepath.Join(c.cfg.SitesDir, folder))
		}
		return c.showDiff(true, removals)
	}
	if c.old != nil {
		if result, err := c.run(ctx, ""); err != nil {
			return result, err
		}
	}
	c.job.Step("purge", "removing the site's content and logs")
	err := errors.Join(c.cfg.removeLogs(c.next.Domain), undo.Write(site.Include, 0, nil))
	if err == nil && folder != "" {
		err = removeFolder(c.cfg.SitesDir, folder)
	}
	if err == nil {
		err = undo.Write(c.sites.recordPath(c.next.Domain), 0, nil)
	}
	if err != nil {
		return command.Result{Changed: true}, fmt.Errorf("%s is deleted, but its files are not all gone: %w", c.next.Domain, err)
	}
	return c.result("deleted the site "+c.next.Domain+" and its content", true, c.report())
}
