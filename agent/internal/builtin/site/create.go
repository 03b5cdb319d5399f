package site

import (
	"context"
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
	return s.runExclusive(ctx, job, args.DryRun, func(op *operation) (command.Result, error) {
		next, err := op.desiredRecord(args)
		if err != nil {
			return command.Result{}, err
		}
		c, err := op.plan(next, nil)
		if err != nil {
			return command.Result{}, err
		}
		content, err := op.missingContent(next)
		if err != nil {
			return command.Result{}, err
		}
		c.content = slices.Concat(content, op.missingMarker(next))
		if next.Root != "" {
			c.artifacts = append(c.artifacts, &agentv1.Artifact{Name: "root", Kind: "directory", Ref: op.vhost(next).Root})
		}
		return c.run(ctx, c.createSummary())
	})
}

// desiredRecord returns the record that the args ask for, or an error if this host cannot provide the site.
func (op *operation) desiredRecord(args commandspec.SiteCreateArgs) (record, error) {
	next := record{Domain: args.Domain, Aliases: args.Aliases, Server: op.layout.Server, ProxyTo: args.ProxyTo}
	next.Pool = args.PHPFPM
	next.Settings = args.WithDefaults()
	next.Settings.BasicAuth = nil
	for _, u := range args.BasicAuth {
		next.Settings.BasicAuth = append(next.Settings.BasicAuth, commandspec.SiteUser{User: u.User})
	}
	if old := op.site(args.Domain); old != nil {
		next.Certificate, next.Folder = old.Certificate, old.Folder
	}
	err := op.refuseTakenNames(next)
	if err == nil && args.PHPFPM != "" {
		next.PHP, err = op.cfg.phpAddress(args.PHPFPM)
	}
	if err == nil && args.ProxyTo == "" {
		next.Folder, next.Root, err = op.resolveRoot(args.Domain, args.Root)
	}
	if err == nil {
		err = op.refuseSharedFolder(next.Domain, next.Folder)
	}
	if err == nil {
		next.Passwords, err = op.hashPasswords(args.Domain, args.BasicAuth)
	}
	return next, err
}

// refuseTakenNames fails if another site has one of the names. The web servers' own tests accept a duplicate name,
// and the first site with that name is served.
func (op *operation) refuseTakenNames(next record) error {
	others := op.others(next.Domain)
	for _, name := range next.names() {
		for _, other := range others {
			if other.Domain == name || slices.Contains(other.Aliases, name) {
				return fault.New(fault.Conflict, "%s already belongs to the site %s; remove it there first", name, other.Domain).With("site", other.Domain)
			}
		}
		if file, taken := op.tree.Names[name]; taken {
			return fault.New(fault.Conflict, "%s already belongs to a site in %s, which the agent did not write; remove it there first", name, file).With("file", file)
		}
	}
	return nil
}
