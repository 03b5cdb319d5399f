package ssl

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// report is the Data of SSL_ISSUE's result.
type report struct {
	Name      string    `json:"name"`
	Domains   []string  `json:"domains"`
	Serial    string    `json:"serial,omitempty"`
	NotAfter  time.Time `json:"not_after,omitzero"`
	RenewAt   time.Time `json:"renew_at,omitzero"`
	AutoRenew bool      `json:"auto_renew"`
	Reused    bool      `json:"reused"`
	// Contact is the address that the host's account at the CA has.
	Contact string `json:"contact,omitempty"`
	// OutdatedSites still serve an earlier version of the certificate.
	OutdatedSites []string `json:"outdated_sites,omitempty"`
	// Unrevoked are the serials of the versions that force has replaced, and Revoked of those that this job revoked.
	Unrevoked   []string `json:"unrevoked,omitempty"`
	Revoked     []string `json:"revoked,omitempty"`
	DryRun      bool     `json:"dry_run,omitempty"`
	WouldChange bool     `json:"would_change,omitempty"`
	Diff        string   `json:"diff,omitempty"`
}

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
	if ctx.Err() == nil {
		// A job that was stopped may be resumed. A leftover order is harmless, and the next job removes it.
		_ = undo.Write(c.orderPath(p.want.Name), 0, nil)
	}
	return result, err
}

// issuePlan is what one SSL_ISSUE has to do.
type issuePlan struct {
	args commandspec.SSLIssueArgs
	// have is the stored certificate, if any, and want is a copy of it with the job's settings applied.
	have, want issued
	// order says that a new certificate is needed. ordered says that an earlier run of this job has stored it.
	order, ordered bool
	// revoke lists the versions to revoke.
	revoke []replaced
}

func (c *Certificates) plan(ctx context.Context, job command.Job, args commandspec.SSLIssueArgs) (p issuePlan, err error) {
	p.args = args
	p.have, p.want, err = c.desired(args, job.ID())
	if err != nil {
		return p, err
	}
	p.ordered = args.Force && job.Resumed() && p.have.ForcedByJob == job.ID()
	if p.have.Chain != "" && !args.Force {
		p.want.Renewal = c.askRenewalInfo(ctx, job, p.want)
	}
	p.order = !p.ordered && (args.Force || p.have.Chain == "" || !c.now().Before(p.want.renewAt()))
	if args.Force && p.order {
		p.want.Replaced = p.have.replacedByForce(c.now())
	}
	if args.RevokeReplaced {
		p.revoke = unexpired(p.want.Replaced, c.now())
		if err := c.refuseServed(p.want.Name, p.revoke); err != nil {
			return p, err
		}
	}
	if p.order {
		err = c.checkChallengePossible(p.want)
	}
	return p, err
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
	r := c.reportOn(cert, !p.order)
	r.DryRun = true
	r.WouldChange = diff != ""
	r.Diff = diff
	summary := " would change"
	if diff == "" {
		summary = " is already as asked"
	}
	data, err := json.Marshal(r)
	return command.Result{Summary: "dry run: " + cert.Name + summary, Data: data}, err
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
	r := c.reportOn(cert, !isNew)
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

func (c *Certificates) reportOn(cert issued, reused bool) report {
	r := report{
		Name: cert.Name, Domains: cert.Domains, Serial: cert.Serial, NotAfter: cert.NotAfter, RenewAt: cert.renewAt(),
		AutoRenew: cert.AutoRenew, Reused: reused, Contact: c.contact(cert.Directory),
		OutdatedSites: c.sites.Serving(func(own site.Certificate) bool { return own.Name == cert.Name && own.SHA256 != cert.SHA256 }),
	}
	for _, old := range unexpired(cert.Replaced, c.now()) {
		r.Unrevoked = append(r.Unrevoked, old.Serial)
	}
	return r
}

func (r report) summary() string {
	verb := "issued"
	if r.Reused {
		verb = "kept"
	}
	text := fmt.Sprintf("%s the certificate %s, valid until %s", verb, r.Name, r.NotAfter.Format(time.DateOnly))
	if len(r.OutdatedSites) > 0 {
		text += fmt.Sprintf("; sites that serve the old one until their SSL_APPLY: %d", len(r.OutdatedSites))
	}
	if len(r.Revoked) > 0 {
		text += fmt.Sprintf("; old ones revoked: %d", len(r.Revoked))
	}
	if len(r.Unrevoked) > 0 {
		text += fmt.Sprintf("; old ones that stay valid until revoke_replaced: %d", len(r.Unrevoked))
	}
	return text
}

// desired returns the stored certificate, if any, and a copy of it with the job's settings applied.
func (c *Certificates) desired(args commandspec.SSLIssueArgs, jobID string) (have, want issued, err error) {
	name := args.Renew
	directory := cmp.Or(args.DirectoryURL, c.cfg.DirectoryURL, letsEncrypt)
	if name != "" {
		have, err = c.lookup(name)
		if err == nil && !slices.Equal(have.Domains, args.Domains) {
			err = fault.Field("domains", "%s is for %s; renew it with just those", name, strings.Join(have.Domains, ", "))
		}
	} else {
		name = certificateName(args.Domains, directory)
		have, _, err = c.store.current(name)
	}
	if err == nil && args.RevokeReplaced && have.Chain == "" {
		_, err = c.lookup(name) // Mistyped domains must not look like a revocation that succeeded.
	}
	if err != nil {
		return have, want, err
	}
	defaultChallenge := commandspec.ChallengeHTTP
	if slices.ContainsFunc(args.Domains, commandspec.IsWildcard) {
		defaultChallenge = commandspec.ChallengeDNS
	}
	want = have
	want.Name = name
	want.Domains = args.Domains
	want.Directory = cmp.Or(have.Directory, directory)
	want.Email = cmp.Or(args.Email, have.Email)
	want.Challenge = cmp.Or(args.Challenge, have.Challenge, defaultChallenge)
	if len(args.DNSCredentials) > 0 {
		want.Challenge = commandspec.ChallengeDNS
	}
	switch {
	case args.AutoRenew == nil:
	case *args.AutoRenew:
		want.AutoRenew = true
		want.IssuedByJob = cmp.Or(have.IssuedByJob, jobID)
		want.Applied = have.Applied && c.inUse(name)
	default:
		want.AutoRenew = false
		want.IssuedByJob = ""
	}
	err = settleCredentials(args, &want)
	return have, want, err
}

func (c *Certificates) inUse(name string) bool {
	return slices.ContainsFunc(c.sites.Certificates(), func(cert site.Certificate) bool { return cert.Name == name })
}

// checkChallengePossible fails early if the host cannot answer the challenge. A CA counts failures against the account.
func (c *Certificates) checkChallengePossible(want issued) error {
	if want.Challenge == commandspec.ChallengeDNS {
		if c.cfg.DNSHook == "" {
			return fault.New(fault.CapabilityMissing, "%s, which wildcards need, takes a hook script; set dns_hook in the agent's configuration", want.Challenge)
		}
		return nil
	}
	for _, domain := range want.Domains {
		if !c.sites.Serves(domain) {
			return fault.Field("domains", "no site of the agent's answers for %s; add it with SITE_CREATE, or use the challenge %s", domain, commandspec.ChallengeDNS)
		}
	}
	return nil
}

// difference is empty if the job has nothing to do.
func (p issuePlan) difference() string {
	var text strings.Builder
	if p.order {
		fmt.Fprintf(&text, "order %s for %s from %s\n", p.want.Name, strings.Join(p.want.Domains, ", "), p.want.Directory)
	}
	text.WriteString(p.settingsDifference())
	for _, old := range p.revoke {
		fmt.Fprintf(&text, "revoke the certificate with the serial %s\n", old.Serial)
	}
	return text.String()
}

func (p issuePlan) settingsDifference() string {
	var text strings.Builder
	have, want := p.have, p.want
	for _, setting := range [][3]string{
		{"email", have.Email, want.Email},
		{"challenge", have.Challenge, want.Challenge},
		{"auto_renew", fmt.Sprint(have.AutoRenew && have.Applied == want.Applied), fmt.Sprint(want.AutoRenew)},
	} {
		if setting[1] != setting[2] {
			fmt.Fprintf(&text, "-%s: %s\n+%[1]s: %[3]s\n", setting[0], setting[1], setting[2])
		}
	}
	switch {
	case maps.Equal(have.KeptCredentials, want.KeptCredentials):
	case len(want.KeptCredentials) == 0:
		text.WriteString("delete the kept DNS credentials\n")
	default:
		fmt.Fprintf(&text, "keep the DNS credentials %s\n", strings.Join(slices.Sorted(maps.Keys(want.KeptCredentials)), ", "))
	}
	return text.String()
}
