package site

import (
	"context"
	"fmt"
	"slices"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func (s *Sites) create(ctx context.Context, job command.Job) (command.Result, error) {
	args, err := commandspec.ParseSiteCreate(job.Args())
	if err != nil {
		return command.Result{}, err
	}
	return s.inTurn(ctx, job, args.DryRun, func(t *turn) (command.Result, error) {
		next, err := t.wanted(args)
		if err != nil {
			return command.Result{}, err
		}
		c, err := t.plan(next, nil)
		if err != nil {
			return command.Result{}, err
		}
		if c.content, err = t.missingContent(next); err != nil {
			return command.Result{}, err
		}
		if next.Root != "" {
			c.artifacts = append(c.artifacts, &agentv1.Artifact{Name: "root", Kind: "directory", Ref: t.vhost(next).Root})
		}
		verb := "created"
		if c.old != nil {
			verb = "updated"
		}
		return c.run(ctx, fmt.Sprintf("%s the %s site %s on %s", verb, next.kind(), next.Domain, next.Server))
	})
}

// wanted returns the record that the args ask for, if this host can give it.
func (t *turn) wanted(args commandspec.SiteCreateArgs) (record, error) {
	next := record{Domain: args.Domain, Aliases: args.Aliases, Server: t.layout.Server, ProxyTo: args.ProxyTo}
	if old := t.site(args.Domain); old != nil {
		next.Certificate, next.Folder = old.Certificate, old.Folder
	}
	err := t.refuseTakenNames(next)
	if err == nil && args.PHPFPM != "" {
		next.PHP, err = t.cfg.phpAddress(args.PHPFPM)
	}
	if err == nil && args.ProxyTo == "" {
		next.Folder, next.Root, err = t.placeRoot(args.Domain, args.Root)
	}
	if err == nil {
		err = t.refuseSharedFolder(next.Domain, next.Folder)
	}
	return next, err
}

// refuseTakenNames does what the servers' own tests do not: they let two sites
// have one name, and serve the first.
func (t *turn) refuseTakenNames(next record) error {
	others := t.others(next.Domain)
	for _, name := range next.names() {
		for _, other := range others {
			if other.Domain == name || slices.Contains(other.Aliases, name) {
				return fault.New(fault.Conflict, "%s already belongs to the site %s; remove it there first", name, other.Domain).With("site", other.Domain)
			}
		}
		if file, taken := t.tree.Names[name]; taken {
			return fault.New(fault.Conflict, "%s already belongs to a site in %s, which the agent did not write; remove it there first", name, file).With("file", file)
		}
	}
	return nil
}
