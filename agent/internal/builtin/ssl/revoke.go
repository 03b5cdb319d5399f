package ssl

import (
	"context"
	"encoding/base64"
	"fmt"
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
func (i issued) replacedByForce(now time.Time) []replaced {
	all := unexpired(append(slices.Clone(i.Replaced), replaced{i.Serial, i.NotAfter, i.Chain, i.Key}), now)
	return all[max(0, len(all)-ReplacedCertificates):]
}

func unexpired(all []replaced, now time.Time) []replaced {
	return slices.DeleteFunc(slices.Clone(all), func(r replaced) bool { return !now.Before(r.NotAfter) })
}

// refuseServed fails if a site serves one of the versions, because its visitors would get a revoked certificate.
func (c *Certificates) refuseServed(name string, versions []replaced) error {
	sites := c.sites.Serving(func(cert site.Certificate) bool {
		return slices.ContainsFunc(versions, func(r replaced) bool { return r.Serial == cert.Serial })
	})
	if len(sites) == 0 {
		return nil
	}
	return fault.New(fault.WrongState, "nothing was done, because %.500s still serves a certificate that would be revoked; "+
		"run force without revoke_replaced, then SSL_APPLY with the artifact %s for each site, and then revoke_replaced",
		strings.Join(sites, ", "), name)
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
