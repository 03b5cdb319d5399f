package ssl

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func (c *Certificates) issue(ctx context.Context, job command.Job) (command.Result, error) {
	args, err := commandspec.ParseSSLIssue(job.Args())
	if err != nil {
		return command.Result{}, err
	}
	job.Step("check", "looking for a certificate that is still good")
	select {
	case c.issuing <- struct{}{}:
		defer func() { <-c.issuing }()
	case <-ctx.Done():
		return command.Result{UnchangedIfStopped: true}, fmt.Errorf("waiting for another SSL_ISSUE: %w", ctx.Err())
	}
	p, err := c.plan(ctx, job, args)
	if err != nil {
		return command.Result{}, err
	}
	if args.DryRun {
		return c.preview(job, p)
	}
	result, err := c.carryOut(ctx, job, p)
	if err == nil || (ctx.Err() == nil && !fault.IsRetryable(err)) {
		// After a stop or an outage the order stays, because the CA may have signed it. The next job removes it.
		_ = undo.Write(c.orderPath(p.want.Name), 0, nil)
	}
	return result, err
}

// askRenewalInfo returns a certificate's renewal information. A job can do without the CA's answer.
func (c *Certificates) askRenewalInfo(ctx context.Context, job command.Job, cert issued) renewalInfo {
	client := &renewalInfoClient{Certificates: c, directory: cert.Directory}
	defer client.close()
	info, err := client.refresh(ctx, cert)
	if err != nil {
		fmt.Fprintf(job.Stderr(), "the CA did not say when %s is due: %s\n", cert.Name, shorten(err))
	}
	return info
}

func (c *Certificates) preview(job command.Job, p issuePlan) (command.Result, error) {
	diff := p.difference()
	fmt.Fprint(job.Stdout(), diff)
	cert := p.want
	cert.Replaced = p.have.Replaced
	r := c.reportOn(cert, p.args, !p.order)
	r.DryRun = true
	r.WouldChange = diff != ""
	r.Diff = diff
	summary := " would change"
	if diff == "" {
		summary = " is already as asked"
	}
	data, err := json.Marshal(r)
	return command.Result{Summary: "dry run: " + cert.Name + summary + r.warnings(), Data: data}, err
}

func (c *Certificates) carryOut(ctx context.Context, job command.Job, p issuePlan) (command.Result, error) {
	cert := p.want
	err := c.publisherFor(job, p.args, cert).withdraw(ctx)
	if err == nil && p.order {
		cert, err = c.replace(ctx, job, p)
	}
	if err != nil {
		return command.Result{}, err
	}
	changed := p.difference() != ""
	if changed {
		job.Step("store", "saving "+cert.Name)
	}
	if changed || cert.Renewal != p.have.Renewal || cert.NeedsCredentials != p.have.NeedsCredentials {
		cert, err = c.store.update(cert.Name, func(stored *issued) {
			// SSL_APPLY may have set Applied since the certificate was read.
			cert.Applied = cert.Applied || (stored.Applied && !p.have.Applied)
			*stored = cert
		})
		if err != nil {
			return command.Result{}, err
		}
	}
	isNew := p.order || p.ordered
	r := c.reportOn(cert, p.args, !isNew)
	if len(p.revoke) > 0 {
		r.Revoked, err = c.revokeReplaced(ctx, job, cert)
		r.Unrevoked = slices.DeleteFunc(r.Unrevoked, func(serial string) bool { return slices.Contains(r.Revoked, serial) })
	}
	data, encodeErr := json.Marshal(r)
	return command.Result{
		Summary: r.summary(), Changed: isNew || p.settingsDifference() != "" || len(r.Revoked) > 0,
		Artifacts: []*agentv1.Artifact{cert.Artifact()}, Data: data,
	}, cmp.Or(err, encodeErr)
}

// replace returns the plan's certificate with a new version in it.
func (c *Certificates) replace(ctx context.Context, job command.Job, p issuePlan) (issued, error) {
	cert := p.want
	pair, err := c.obtain(ctx, job, p.args, cert)
	if err != nil {
		return cert, err
	}
	now := c.now().UTC().Truncate(time.Second)
	cert.OutdatedSince = cert.Renewal.RenewAt
	if p.args.Force {
		cert.OutdatedSince, cert.ForcedByJob = now, job.ID()
	}
	cert.Certificate = pair.describe(cert.Name)
	cert.Chain, cert.Key = encodeChain(pair.chain), pair.key
	cert.Renewal = renewalInfo{}
	cert.Renewal = c.askRenewalInfo(ctx, job, cert)
	// A CA that calls every new certificate due would otherwise get an order each minute. The pause is a day for a
	// certificate that lasts 90 days.
	if earliest := now.Add(cert.life() / 90); !cert.Renewal.RenewAt.IsZero() && cert.Renewal.RenewAt.Before(earliest) {
		cert.Renewal.RenewAt, cert.Renewal.Earliest = earliest, earliest
	}
	return cert, nil
}
