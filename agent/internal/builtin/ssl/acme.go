package ssl

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-acme/lego/v5/acme"
	"github.com/go-acme/lego/v5/acme/api"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// acmeOrder is one order at a CA. It uses lego's protocol layer directly, because lego's higher layer logs to stdout,
// queries the system's DNS and cannot be cancelled.
type acmeOrder struct {
	*Certificates
	job  command.Job
	args commandspec.SSLIssueArgs
	// want has the job's settings, and the certificate that the order replaces, if there is one.
	want      issued
	transport *caTransport
	ca        *api.Core
	// lag, if set, says which name servers still lacked a record when the wait for them ended.
	lag string
}

// obtain gets a new certificate, with a new key.
func (c *Certificates) obtain(ctx context.Context, job command.Job, args commandspec.SSLIssueArgs, want issued) (keyPair, error) {
	roots, err := c.roots()
	if err != nil {
		return keyPair{}, err
	}
	p := &acmeOrder{Certificates: c, job: job, args: args, want: want, transport: newCATransport(ctx, roots, ACMERequest)}
	defer p.transport.base.CloseIdleConnections()
	chain, key, err := p.run(ctx)
	if err != nil {
		return keyPair{}, p.explain(err)
	}
	got, err := checkKeyPair(chain, key, roots, c.now())
	if err == nil && !slices.Equal(got.describe("").Domains, want.Domains) {
		err = fmt.Errorf("it is for %q", got.describe("").Domains)
	}
	if err != nil {
		return keyPair{}, fault.New(fault.ExecutionFailed, "the CA sent a certificate that cannot be used: %s", err.Error())
	}
	return got, nil
}

func (p *acmeOrder) run(ctx context.Context) (chain, key string, err error) {
	p.job.Step("account", "signing in at "+p.want.Directory)
	if err := p.signIn(ctx); err != nil {
		return "", "", err
	}
	p.job.Step("order", "ordering a certificate for "+p.want.Name)
	order, key, err := p.open(ctx)
	if err != nil {
		return "", "", err
	}
	if isSigned(order) {
		order.Authorizations = nil // They are not needed again, and may have expired.
	}
	err = p.authorize(ctx, order.Authorizations)
	if err := errors.Join(err, p.publisherFor(p.job, p.args, p.want).withdraw(ctx)); err != nil {
		return "", "", err
	}
	p.job.Step("finalize", "asking the CA to sign")
	chain, err = p.finalize(ctx, order, key)
	return chain, key, err
}

func newKey() (crypto.Signer, string, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, "", err
	}
	text, err := encodeKey(key)
	return key, text, err
}

// authorize completes the challenge of each authorization that is not yet valid.
func (p *acmeOrder) authorize(ctx context.Context, authorizations []string) error {
	if len(authorizations) > wirelimit.SiteNames {
		return fmt.Errorf("it asks for %d authorizations", len(authorizations))
	}
	var proofs []proof
	var challenges, pending []string
	for _, url := range authorizations {
		authz, err := p.ca.Authorizations.Get(ctx, url)
		if err != nil {
			return err
		}
		if authz.Status == acme.StatusValid {
			continue
		}
		// The name is passed to the DNS hook, so the CA must not be able to choose it.
		domain := authz.Identifier.Value
		if !slices.Contains(p.want.Domains, domain) && !slices.Contains(p.want.Domains, "*."+domain) {
			return fmt.Errorf("it asks for a proof of %.253q, which was not ordered", domain)
		}
		i := slices.IndexFunc(authz.Challenges, func(c acme.Challenge) bool { return c.Type == p.want.Challenge })
		if i < 0 {
			return fmt.Errorf("it offers no %s challenge for %s", p.want.Challenge, domain)
		}
		challenge := authz.Challenges[i]
		answer, err := p.ca.GetKeyAuthorization(challenge.Token)
		if err != nil {
			return err
		}
		proofs = append(proofs, proof{Type: challenge.Type, Domain: domain, Token: challenge.Token, KeyAuthorization: answer})
		pending = append(pending, url)
		if challenge.Status == acme.StatusPending {
			challenges = append(challenges, challenge.URL)
		}
	}
	p.job.Step("challenge", fmt.Sprintf("publishing %s proofs: %d", p.want.Challenge, len(proofs)))
	if err := p.publisherFor(p.job, p.args, p.want).publish(ctx, proofs); err != nil {
		return err
	}
	if err := p.awaitPropagation(ctx, proofs); err != nil {
		return err
	}
	p.job.Step("validate", "waiting for the CA to check them")
	for _, url := range challenges {
		if _, err := p.ca.Challenges.New(ctx, url); err != nil {
			return err
		}
	}
	for _, url := range pending {
		if err := p.poll(ctx, func() (bool, error) { return p.validated(ctx, url) }); err != nil {
			return err
		}
	}
	return nil
}

func (p *acmeOrder) validated(ctx context.Context, url string) (bool, error) {
	authz, err := p.ca.Authorizations.Get(ctx, url)
	if err != nil || authz.Status == acme.StatusValid || authz.Status == acme.StatusPending || authz.Status == acme.StatusProcessing {
		return authz.Status == acme.StatusValid, err
	}
	for _, challenge := range authz.Challenges {
		if challenge.Error != nil {
			return false, &challengeError{domain: authz.Identifier.Value, ProblemDetails: challenge.Error}
		}
	}
	return false, fmt.Errorf("the authorization for %q is %q", authz.Identifier.Value, authz.Status)
}

// finalize returns the order's chain. It asks the CA to sign, unless an earlier run of the job has.
func (p *acmeOrder) finalize(ctx context.Context, order acme.ExtendedOrder, keyPEM string) (chain string, err error) {
	key, err := parseKey(keyPEM)
	if err != nil {
		return "", fault.New(fault.WrongState, "the key in %s: %w", p.orderPath(p.want.Name), err)
	}
	csr, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{DNSNames: p.want.Domains}, key)
	if err != nil {
		return "", err
	}
	var current acme.ExtendedOrder
	leaves := func(statuses ...string) func() (bool, error) {
		return func() (done bool, err error) {
			current, err = p.ca.Orders.Get(ctx, order.Location)
			if err != nil {
				return false, err
			}
			return !slices.Contains(statuses, current.Status), current.Err()
		}
	}
	if err := p.poll(ctx, leaves(acme.StatusPending)); err != nil {
		return "", err
	}
	if current.Status == acme.StatusReady {
		if _, err := p.ca.Orders.UpdateForCSR(ctx, order.Finalize, csr); err != nil {
			return "", err
		}
	}
	if err := p.poll(ctx, leaves(acme.StatusReady, acme.StatusProcessing)); err != nil {
		return "", err
	}
	if current.Status != acme.StatusValid {
		return "", fmt.Errorf("the order is %q", current.Status)
	}
	raw, err := p.ca.Certificates.Get(ctx, current.Certificate, true)
	if err != nil {
		return "", err
	}
	return string(raw.Cert), nil
}

// poll calls done until it reports true or fails, or until ctx ends. Between calls, poll backs off and honours the
// CA's Retry-After header.
func (p *acmeOrder) poll(ctx context.Context, done func() (bool, error)) error {
	policy := backoff.Policy{First: 100 * time.Millisecond, Max: 5 * time.Second}
	for attempts := 1; ; attempts++ {
		if ok, err := done(); ok || err != nil {
			return err
		}
		requested := min(p.transport.retryAfter, ACMERetryAfter)
		if err := backoff.Sleep(ctx, max(policy.Delay(attempts), requested)); err != nil {
			return err
		}
	}
}
