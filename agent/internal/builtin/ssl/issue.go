package ssl

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// report is the Data of SSL_ISSUE's result.
type report struct {
	Name        string    `json:"name"`
	Domains     []string  `json:"domains"`
	Serial      string    `json:"serial,omitempty"`
	NotAfter    time.Time `json:"not_after,omitzero"`
	RenewAt     time.Time `json:"renew_at,omitzero"`
	AutoRenew   bool      `json:"auto_renew"`
	Reused      bool      `json:"reused"`
	DryRun      bool      `json:"dry_run,omitempty"`
	WouldChange bool      `json:"would_change,omitempty"`
	Diff        string    `json:"diff,omitempty"`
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
	have, want, err := c.desired(args, job.ID())
	if err != nil {
		return command.Result{}, err
	}
	good := have.Chain != "" && c.now().Before(have.renewAt())
	if !good {
		if err := c.checkChallengePossible(want); err != nil {
			return command.Result{}, err
		}
	}
	diff := difference(have, want, good)
	if args.DryRun {
		fmt.Fprint(job.Stdout(), diff)
		r := reportOn(want, good)
		r.DryRun = true
		r.WouldChange = diff != ""
		r.Diff = diff
		summary := " would change"
		if diff == "" {
			summary = " is already as asked"
		}
		data, err := json.Marshal(r)
		return command.Result{Summary: "dry run: " + want.Name + summary, Data: data}, err
	}
	if err := c.withdraw(ctx, job); err != nil {
		return command.Result{}, err
	}
	verb := "kept"
	if !good {
		p, err := c.obtain(ctx, job, want)
		if err != nil {
			return command.Result{}, err
		}
		verb = "issued"
		want.Certificate = p.describe(want.Name)
		want.Chain, want.Key = encodeChain(p.chain), p.key
	}
	if diff != "" {
		job.Step("store", "saving "+want.Name)
		want, err = c.store.update(want.Name, func(cert *issued) {
			// SSL_APPLY may have set Applied since the certificate was read.
			want.Applied = want.Applied || (cert.Applied && !have.Applied)
			*cert = want
		})
		if err != nil {
			return command.Result{}, err
		}
	}
	data, err := json.Marshal(reportOn(want, good))
	return command.Result{
		Summary: fmt.Sprintf("%s the certificate %s, valid until %s", verb, want.Name, want.NotAfter.Format(time.DateOnly)),
		Changed: diff != "", Artifacts: []*agentv1.Artifact{want.Artifact()}, Data: data,
	}, err
}

func reportOn(cert issued, reused bool) report {
	return report{
		Name: cert.Name, Domains: cert.Domains, Serial: cert.Serial, NotAfter: cert.NotAfter, RenewAt: cert.renewAt(),
		AutoRenew: cert.AutoRenew, Reused: reused,
	}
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
		have, _, err = c.store.get(name)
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
	return have, want, nil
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
func difference(have, want issued, good bool) string {
	var text strings.Builder
	if !good {
		fmt.Fprintf(&text, "order %s for %s from %s\n", want.Name, strings.Join(want.Domains, ", "), want.Directory)
	}
	for _, setting := range [][3]string{
		{"email", have.Email, want.Email},
		{"challenge", have.Challenge, want.Challenge},
		{"auto_renew", fmt.Sprint(have.AutoRenew && have.Applied == want.Applied), fmt.Sprint(want.AutoRenew)},
	} {
		if setting[1] != setting[2] {
			fmt.Fprintf(&text, "-%s: %s\n+%[1]s: %[3]s\n", setting[0], setting[1], setting[2])
		}
	}
	return text.String()
}
