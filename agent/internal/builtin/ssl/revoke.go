package ssl

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/go-acme/lego/v5/acme"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// replaced is a certificate that force has replaced. It is kept until it is revoked or expires. A request that is signed
// with the certificate's own key proves the leak to the CA, and works whichever account ordered the certificate.
type replaced struct {
	Serial   string    `json:"serial"`
	NotAfter time.Time `json:"not_after"`
	Chain    string    `json:"chain"`
	Key      string    `json:"key"`
}

// replacedByForce returns the certificate's list of replaced versions as it is after a forced order.
func (i issued) replacedByForce(served []replaced, now time.Time) []replaced {
	all := unexpired(slices.Concat(i.Replaced, served, []replaced{{i.Serial, i.NotAfter, i.Chain, i.Key}}), now)
	return all[max(0, len(all)-ReplacedCertificates):]
}

// servedVersions returns the versions of a certificate that only sites still have, as after a renewal that was not applied.
func (c *Certificates) servedVersions(job command.Job, cert issued) (versions []replaced) {
	for _, served := range c.sites.Certificates() {
		same := func(r replaced) bool { return r.Serial == served.Serial }
		if served.Name != cert.Name || served.Serial == cert.Serial || slices.ContainsFunc(cert.Replaced, same) || slices.ContainsFunc(versions, same) {
			continue
		}
		text, err := os.ReadFile(served.File)
		keyAt := bytes.LastIndex(text, []byte("-----BEGIN ")) // A site's copy is the chain and then the key.
		if err != nil || keyAt <= 0 {
			fmt.Fprintf(job.Stderr(), "warning: %s is missing or damaged, so the serial %s cannot be revoked with it\n", served.File, served.Serial)
			continue
		}
		versions = append(versions, replaced{served.Serial, served.NotAfter, string(text[:keyAt]), string(text[keyAt:])})
	}
	return versions
}

// otherCertificates names the other certificates that sites serve for one of a certificate's domains. A caller who
// gives only some of a leaked certificate's domains gets a different certificate, and the leaked one stays in use.
func (c *Certificates) otherCertificates(cert issued) (names []string) {
	for _, served := range c.sites.Certificates() {
		overlaps := slices.ContainsFunc(cert.Domains, served.Covers) || slices.ContainsFunc(served.Domains, cert.Covers)
		if overlaps && served.Name != cert.Name {
			names = append(names, served.Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func unexpired(all []replaced, now time.Time) []replaced {
	return slices.DeleteFunc(slices.Clone(all), func(r replaced) bool { return !now.Before(r.NotAfter) })
}

// refuseServed fails if a site serves a version that the plan revokes, because its visitors would get a revoked certificate.
func (c *Certificates) refuseServed(p issuePlan) error {
	sites := c.sites.Serving(func(cert site.Certificate) bool {
		return slices.ContainsFunc(p.revoke, func(r replaced) bool { return r.Serial == cert.Serial })
	})
	if len(sites) == 0 {
		return nil
	}
	first := "run"
	if p.args.Force {
		first = "run force without revoke_replaced, then"
	}
	return fault.New(fault.WrongState, "nothing was done, because %.500s still serves a certificate that would be revoked; "+
		"%s SSL_APPLY with the artifact %s for each site, and then revoke_replaced",
		strings.Join(sites, ", "), first, p.want.Name)
}

// revokeReplaced revokes each version that force has replaced, forgets it, and returns the serials of those.
func (c *Certificates) revokeReplaced(ctx context.Context, job command.Job, cert issued) (serials []string, err error) {
	roots, err := c.roots()
	if err != nil {
		return nil, err
	}
	transport := newCATransport(ctx, roots, ACMERequest)
	defer transport.base.CloseIdleConnections()
	for _, old := range unexpired(cert.Replaced, c.now()) {
		job.Step("revoke", "revoking the certificate with the serial "+old.Serial)
		if err := old.revoke(ctx, transport, cert.Directory); err != nil {
			return serials, transport.explain("the revocation", err, c.now())
		}
		serials = append(serials, old.Serial)
		err := c.store.amend(cert.Name, func(cert *issued) {
			cert.Replaced = slices.DeleteFunc(cert.Replaced, func(r replaced) bool { return r.Serial == old.Serial })
		})
		if err != nil {
			return serials, err
		}
	}
	return serials, nil
}

func (r replaced) revoke(ctx context.Context, transport *caTransport, directory string) error {
	chain, err := parseCertificates(r.Chain)
	if err != nil {
		return fmt.Errorf("the stored certificate: %w", err)
	}
	key, err := parseKey(r.Key)
	if err != nil {
		return fmt.Errorf("the stored key: %w", err)
	}
	ca, err := transport.connect(directory, key)
	if err != nil {
		return err
	}
	err = ca.Certificates.Revoke(ctx, acme.RevokeCertMessage{
		Certificate: base64.RawURLEncoding.EncodeToString(chain[0].Raw), Reason: new(acme.CRLReasonKeyCompromise),
	})
	if problemType(err) == acme.AlreadyRevokedErrorType {
		return nil
	}
	return err
}
