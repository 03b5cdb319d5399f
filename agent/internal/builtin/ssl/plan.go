package ssl

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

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
	if p.have.Chain != "" && (args.Renew != "" || args.RevokeReplaced) {
		p.want.Domains = c.renewable(p.have, p.want.Challenge)
	}
	lacksName := len(without(p.want.Domains, p.have.Domains)) > 0
	p.order = !p.ordered && (args.Force || p.have.Chain == "" || (lacksName && !args.RevokeReplaced) || !c.now().Before(p.want.renewAt()))
	if !p.order {
		p.want.Domains = p.have.Domains
	} else if len(without(p.have.asked(), p.want.Domains)) > 0 {
		p.want.AskedDomains = p.have.asked()
	}
	if args.Force && p.order {
		p.want.Replaced = p.have.replacedByForce(c.servedVersions(job, p.have), c.now())
	}
	if args.RevokeReplaced {
		p.revoke = unexpired(p.want.Replaced, c.now())
		if err := c.refuseServed(p); err != nil {
			return p, err
		}
	}
	if p.order {
		err = c.checkChallengePossible(p.want)
	}
	return p, err
}

// desired returns the stored certificate, if any, and a copy of it with the job's settings applied.
func (c *Certificates) desired(args commandspec.SSLIssueArgs, jobID string) (have, want issued, err error) {
	name := args.Renew
	directory := cmp.Or(args.DirectoryURL, c.cfg.DirectoryURL, letsEncrypt)
	if name != "" {
		have, err = c.lookup(name)
		if err == nil {
			err = have.refuseOtherDomains(args.Domains)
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
			return fault.Field("domains", "no site of the agent's answers for %s; add it with SITE_CREATE, leave it out of domains, or use the challenge %s",
				domain, commandspec.ChallengeDNS)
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
