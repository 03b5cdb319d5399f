package ssl

import (
	"maps"
	"slices"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// variablePrefix begins the name of each credential in the hook's environment. The hook runs as the agent's user,
// usually root, so a caller must not be able to set a variable that a shell, a loader or an interpreter reads.
const variablePrefix = "YAKGATE_DNS_"

// credentials are what the DNS hook needs to sign in at a DNS provider, by name.
type credentials map[string]string

func (c credentials) environment() (env []string) {
	for _, name := range slices.Sorted(maps.Keys(c)) {
		env = append(env, variablePrefix+name+"="+c[name])
	}
	return env
}

// credentialsFor returns the job's own credentials, or else those that are kept with the certificate.
func credentialsFor(args commandspec.SSLIssueArgs, cert issued) credentials {
	if len(args.DNSCredentials) > 0 {
		return args.DNSCredentials
	}
	return cert.KeptCredentials
}

// settleCredentials decides which credentials are kept with a certificate. They are written to disk only at a caller's
// request, and only for automatic renewal. A caller who wants renewal must choose, or else the renewal would fail
// two months later.
func settleCredentials(args commandspec.SSLIssueArgs, want *issued) error {
	const field = "keep_dns_credentials"
	given, kept := len(args.DNSCredentials) > 0, len(want.KeptCredentials) > 0
	renewsByDNS := want.AutoRenew && want.Challenge == commandspec.ChallengeDNS
	asksForRenewal := args.AutoRenew != nil && *args.AutoRenew
	usable := credentialsFor(args, *want)
	want.KeptCredentials = nil
	switch {
	case args.KeepDNSCredentials != nil && !*args.KeepDNSCredentials:
		want.NeedsCredentials = false
	case args.KeepDNSCredentials != nil && !renewsByDNS:
		return fault.Field(field, "credentials are kept only for auto_renew with the challenge %s", commandspec.ChallengeDNS)
	case args.KeepDNSCredentials != nil && len(usable) == 0:
		return fault.Field(field, "there are none to keep; give dns_credentials")
	case !renewsByDNS:
		want.NeedsCredentials = want.Challenge == commandspec.ChallengeDNS && (want.NeedsCredentials || given)
	case args.KeepDNSCredentials != nil || kept:
		want.KeptCredentials, want.NeedsCredentials = usable, true
	case given || (want.NeedsCredentials && asksForRenewal):
		return fault.Field(field, "automatic renewal needs the DNS credentials later; set this to true, with dns_credentials, "+
			"to keep them in a file beside the certificate's key, or to false if the hook has credentials of its own")
	}
	return nil
}
