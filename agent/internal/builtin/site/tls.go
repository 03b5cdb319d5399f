package site

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Certificate describes one version of a named certificate.
type Certificate struct {
	Name      string    `json:"name"`
	Domains   []string  `json:"domains"`
	NotBefore time.Time `json:"not_before"`
	NotAfter  time.Time `json:"not_after"`
	Serial    string    `json:"serial"`
	// SHA256 is the hash of its DER, in hex.
	SHA256 string `json:"sha256"`
	// File is the path of a site's own copy. Secure sets it.
	File string `json:"file,omitempty"`
}

// Covers reports whether the certificate is valid for a name. The name may be a wildcard.
func (c *Certificate) Covers(name string) bool {
	_, parent, _ := strings.Cut(name, ".")
	return slices.Contains(c.Domains, name) || slices.Contains(c.Domains, "*."+parent)
}

// Artifact is how a result refers to the certificate.
func (c *Certificate) Artifact() *agentv1.Artifact {
	return &agentv1.Artifact{Name: "certificate", Kind: "certificate", Ref: c.Name, Sha256: c.SHA256}
}

// Certificates returns the copy that each secured site serves.
func (s *Sites) Certificates() []Certificate {
	var copies []Certificate
	for _, r := range s.live() {
		if r.Certificate != nil {
			c := *r.Certificate
			c.Domains = slices.Clone(c.Domains)
			copies = append(copies, c)
		}
	}
	return copies
}

// Serving lists the domains of the sites whose copy of a certificate matches.
func (s *Sites) Serving(matches func(Certificate) bool) (domains []string) {
	for _, r := range s.live() {
		if r.Certificate != nil && matches(*r.Certificate) {
			domains = append(domains, r.Domain)
		}
	}
	return domains
}

// Resolvers returns DNS servers as ip:port. If none are listed, it returns the host's.
func Resolvers(listed []string) []string { return Config{Resolvers: listed}.resolvers() }

// IsResolver reports whether Resolvers can use an entry of its list.
func IsResolver(text string) bool { return resolverAddress(text) != "" }

// Secure does the work of SSL_APPLY. The caller has checked keyPair, the PEM of
// the chain and its key; Secure checks the names against the site's.
func (s *Sites) Secure(ctx context.Context, job command.Job, args commandspec.SSLApplyArgs, cert Certificate, keyPair []byte) (command.Result, error) {
	return s.runExclusive(ctx, job, args.DryRun, func(op *operation) (command.Result, error) {
		old := op.site(args.Domain)
		if old == nil {
			if err := op.refuseAlias(args.Domain); err != nil {
				return command.Result{}, err
			}
			return command.Result{}, fault.New(fault.NotFound, "the agent has no site %s; create it with SITE_CREATE", args.Domain)
		}
		if err := refuseWrongNames(args, *old, &cert); err != nil {
			return command.Result{}, err
		}
		if err := op.refuseBusyPort(ctx); err != nil {
			return command.Result{}, err
		}
		// Each version has its own file, so one rename of the site's configuration
		// switches chain and key together.
		sum := sha256.Sum256(keyPair)
		cert.File = filepath.Join(op.cfg.TLSDir, fmt.Sprintf("%s.%x.pem", vhost.Stem(old.Domain), sum[:8]))
		next := *old
		next.Certificate = &cert
		c, err := op.plan(next, keyPair)
		if err != nil {
			return command.Result{}, err
		}
		c.artifacts = append(c.artifacts, cert.Artifact())
		return c.run(ctx, fmt.Sprintf("%s serves the certificate %s, valid until %s", old.Domain, cert.Name, cert.NotAfter.Format(time.DateOnly)))
	})
}

// refuseWrongNames fails unless the certificate covers the domain, and each alias that the current one covers.
func refuseWrongNames(args commandspec.SSLApplyArgs, site record, cert *Certificate) error {
	field := "certificate"
	if args.Artifact != "" {
		field = "artifact"
	}
	for _, name := range site.names() {
		if !cert.Covers(name) && (name == site.Domain || (site.Certificate != nil && site.Certificate.Covers(name))) {
			return fault.Field(field, "the certificate is for %q, and the site needs one that also covers %s", cert.Domains, name)
		}
	}
	return nil
}

// refuseBusyPort fails if Apache would have to listen on a port that another program holds. Apache's configuration
// test would pass, and Apache would then exit on the reload.
func (op *operation) refuseBusyPort(ctx context.Context) error {
	secured := slices.ContainsFunc(op.records, func(r record) bool { return r.Certificate != nil })
	if op.layout.Server != vhost.Apache || !op.layout.NeedsListen || secured {
		return nil
	}
	address := op.cfg.address(op.cfg.HTTPSPort)
	deadline := time.Now().Add(probeTimeout)
	for {
		conn, err := (&net.Dialer{Timeout: probeTimeout}).DialContext(ctx, "tcp", address)
		if err != nil {
			return ctx.Err()
		}
		_ = conn.Close()
		// Retry only after a repair, because Apache itself may not have released the port yet.
		if len(op.repairs) == 0 || time.Now().After(deadline) {
			return fault.New(fault.Conflict, "another program listens on %s, where Apache must serve TLS; stop it, or set the agent's https_port", address)
		}
		if err := backoff.Sleep(ctx, probeInterval); err != nil {
			return err
		}
	}
}

func (s *Sites) challengeFile(token string) (string, error) {
	if token == "" || len(token) > 128 || strings.Trim(strings.ToLower(token), "abcdefghijklmnopqrstuvwxyz0123456789_-") != "" {
		return "", fault.New(fault.ExecutionFailed, "the CA's challenge token %.128q is not base64url", token)
	}
	return filepath.Join(s.cfg.challengeDir(), token), nil
}

// Serves reports whether a site answers for a host name.
func (s *Sites) Serves(name string) bool {
	return slices.ContainsFunc(s.live(), func(r record) bool {
		return slices.ContainsFunc(r.names(), func(own string) bool {
			return own == name || (commandspec.IsWildcard(own) && strings.HasSuffix(name, own[1:]))
		})
	})
}

// Publish makes every site answer an HTTP-01 challenge, and checks the answer for the domain.
// It changes no configuration, so it does not take the change lock.
func (s *Sites) Publish(ctx context.Context, domain, token, proof string) error {
	path, err := s.challengeFile(token)
	if err != nil {
		return err
	}
	if err := makeDir(s.cfg.challengeDir()); err != nil {
		return err
	}
	if err := undo.Write(path, publicFile, []byte(proof)); err != nil {
		return err
	}
	if err := os.Chmod(path, publicFile); err != nil {
		return err
	}
	got, err := s.cfg.get(ctx, domain, vhost.ChallengePath+token)
	if err == nil && (got.status != http.StatusOK || got.body != proof) {
		err = fmt.Errorf("it answers with status %d and not with the proof; if the web server's listen directives "+
			"have changed, repeat the site's SITE_CREATE, and otherwise look for another server block with this name", got.status)
	}
	if err != nil && ctx.Err() == nil {
		return fault.New(fault.ExecutionFailed, "the web server on %s does not serve the challenge for %s, so the CA was not asked to check it: %s",
			s.cfg.address(s.cfg.HTTPPort), domain, err.Error())
	}
	return ctx.Err()
}

// Withdraw undoes Publish.
func (s *Sites) Withdraw(token string) error {
	path, err := s.challengeFile(token)
	if err != nil {
		return err
	}
	return undo.Write(path, 0, nil)
}
