package ssl

import (
	"slices"
	"strings"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// asked returns the domains from which the certificate's name is derived.
func (i issued) asked() []string {
	if len(i.AskedDomains) > 0 {
		return i.AskedDomains
	}
	return i.Domains
}

// without returns the names that are not among the others.
func without(names, others []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(others, name) })
}

// refuseOtherDomains fails unless the domains can be those of a version of the certificate. The gateway renews with the
// domains of the oldest version in use.
func (i issued) refuseOtherDomains(domains []string) error {
	if slices.Equal(i.Domains, domains) || len(without(domains, i.AskedDomains)) == 0 {
		return nil
	}
	return fault.Field("domains", "%s is for %s; renew it with just those", i.Name, strings.Join(i.Domains, ", "))
}

// renewable returns the domains of a certificate's next version. HTTP-01 cannot prove a name that no site has, and one
// such name must not let the certificate expire for the rest. If no name is left it returns all, and the order is refused.
func (c *Certificates) renewable(cert issued, challenge string) []string {
	if challenge != commandspec.ChallengeHTTP {
		return cert.asked()
	}
	served := slices.DeleteFunc(slices.Clone(cert.asked()), func(name string) bool { return !c.sites.Serves(name) })
	if len(served) == 0 {
		return cert.asked()
	}
	return served
}
