package ssl

import (
	"fmt"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/commandspec"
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
	// LeftOut are the domains that a renewal left out, because no site had them.
	LeftOut []string `json:"left_out,omitempty"`
	// OtherCertificates are served for some of the same domains, and force and revoke_replaced do not touch them.
	OtherCertificates []string `json:"other_certificates,omitempty"`
	// Unrevoked are the serials of the versions that force has replaced, and Revoked of those that this job revoked.
	Unrevoked   []string `json:"unrevoked,omitempty"`
	Revoked     []string `json:"revoked,omitempty"`
	DryRun      bool     `json:"dry_run,omitempty"`
	WouldChange bool     `json:"would_change,omitempty"`
	Diff        string   `json:"diff,omitempty"`
}

func (c *Certificates) reportOn(cert issued, args commandspec.SSLIssueArgs, reused bool) report {
	r := report{
		Name: cert.Name, Domains: cert.Domains, Serial: cert.Serial, NotAfter: cert.NotAfter, RenewAt: cert.renewAt(),
		AutoRenew: cert.AutoRenew, Reused: reused, Contact: c.contact(cert.Directory), LeftOut: without(cert.AskedDomains, cert.Domains),
		OutdatedSites: c.sites.Serving(func(own site.Certificate) bool { return own.Name == cert.Name && own.SHA256 != cert.SHA256 }),
	}
	if args.Force || args.RevokeReplaced {
		r.OtherCertificates = c.otherCertificates(cert)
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
	return text + r.warnings()
}

func (r report) warnings() (text string) {
	if len(r.LeftOut) > 0 {
		text += fmt.Sprintf("; it leaves out %.300s, which no site had at its renewal", strings.Join(r.LeftOut, ", "))
	}
	if len(r.OtherCertificates) > 0 {
		text += fmt.Sprintf("; warning: for these names sites serve %.300s, which this job neither replaces nor revokes; "+
			"if that key has leaked, give exactly that certificate's domains, or use SSL_APPLY if it is not from SSL_ISSUE", strings.Join(r.OtherCertificates, ", "))
	}
	return text
}
