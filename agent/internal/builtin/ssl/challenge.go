package ssl

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl/dnscheck"
	"github.com/yakgate/yakgate/agent/internal/output"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// proof answers one challenge. It is public: the CA fetches it in the clear.
type proof struct {
	Type             string `json:"type"`
	Domain           string `json:"domain"`
	Token            string `json:"token"`
	KeyAuthorization string `json:"key_authorization"`
}

// record is the TXT record that answers a DNS challenge.
func (p proof) record() dnscheck.Record {
	sum := sha256.Sum256([]byte(p.KeyAuthorization))
	return dnscheck.Record{Name: "_acme-challenge." + p.Domain + ".", Value: base64.RawURLEncoding.EncodeToString(sum[:])}
}

// published lists the proofs in place. Each proof is recorded here before it is published, so that the next job can
// withdraw it after a crash.
type published struct {
	Format int     `json:"format"`
	Proofs []proof `json:"proofs"`
	// Certificate names the certificate that the proofs are for.
	Certificate string `json:"certificate,omitempty"`
}

func (c *Certificates) publishedPath() string { return filepath.Join(c.dir, "published.json") }

// publisher publishes and withdraws the proofs of one job.
type publisher struct {
	*Certificates
	job         command.Job
	certificate string
	credentials credentials
}

func (c *Certificates) publisherFor(job command.Job, args commandspec.SSLIssueArgs, cert issued) publisher {
	return publisher{Certificates: c, job: job, certificate: cert.Name, credentials: credentialsFor(args, cert)}
}

func (c publisher) publish(ctx context.Context, proofs []proof) error {
	for i, p := range proofs {
		err := undo.WriteJSON(c.publishedPath(), published{Format: format, Proofs: proofs[:i+1], Certificate: c.certificate})
		if err != nil {
			return err
		}
		if p.Type == commandspec.ChallengeDNS {
			err = c.hook(ctx, "present", p.record())
		} else {
			err = c.sites.Publish(ctx, p.Domain, p.Token, p.KeyAuthorization)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// withdraw removes the published proofs, even if ctx has ended. A leftover proof is harmless, so a failure to remove
// one is only reported in the job's output.
func (c publisher) withdraw(ctx context.Context) error {
	var out published
	if found, err := undo.ReadJSON(c.publishedPath(), format, &out); !found {
		return err
	}
	if out.Certificate != c.certificate {
		// Another job left the proofs, and this job's credentials may be another customer's.
		other, _, _ := c.store.get(out.Certificate)
		c.credentials = other.KeptCredentials
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), site.SiteUndo)
	defer cancel()
	for _, p := range out.Proofs {
		var err error
		if p.Type == commandspec.ChallengeDNS {
			err = c.hook(ctx, "cleanup", p.record())
		} else {
			err = c.sites.Withdraw(p.Token)
		}
		if err != nil {
			fmt.Fprintf(c.job.Stderr(), "the %s proof for %s is still in place: %v\n", p.Type, p.Domain, err)
		}
	}
	return undo.Write(c.publishedPath(), 0, nil)
}

func (c publisher) hook(ctx context.Context, action string, record dnscheck.Record) error {
	// The runner masks only the job's own args, and kept credentials are not among those.
	mask := output.NewMask(slices.Collect(maps.Values(c.credentials)))
	stdout, stderr := mask.Wrap(c.job.Stdout()), mask.Wrap(c.job.Stderr())
	defer stdout.Close()
	defer stderr.Close()
	exitCode, err := process.Run(ctx, process.Program{
		Argv: []string{c.cfg.DNSHook, action, record.Name, record.Value}, Env: c.credentials.environment(),
		Stdout: stdout, Stderr: stderr, Track: c.job.TrackProcessGroup,
	})
	if err == nil && exitCode != 0 {
		return fault.New(fault.ExecutionFailed, "the DNS hook %s exited with %d for %s %s; see the job's output", c.cfg.DNSHook, exitCode, action, record.Name)
	}
	return err
}
