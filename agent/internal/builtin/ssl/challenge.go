package ssl

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"path/filepath"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// proof answers one challenge. It is public: the CA fetches it in the clear.
type proof struct {
	Type             string `json:"type"`
	Domain           string `json:"domain"`
	Token            string `json:"token"`
	KeyAuthorization string `json:"key_authorization"`
}

// published lists the proofs in place. Each proof is recorded here before it is published, so that the next job can
// withdraw it after a crash.
type published struct {
	Format int     `json:"format"`
	Proofs []proof `json:"proofs"`
}

func (c *Certificates) publishedPath() string { return filepath.Join(c.dir, "published.json") }

func (c *Certificates) publish(ctx context.Context, job command.Job, proofs []proof) error {
	for i, p := range proofs {
		if err := undo.WriteJSON(c.publishedPath(), published{Format: format, Proofs: proofs[:i+1]}); err != nil {
			return err
		}
		var err error
		if p.Type == commandspec.ChallengeDNS {
			err = c.hook(ctx, job, "present", p)
		} else {
			err = c.sites.Publish(ctx, p.Domain, p.Token, p.KeyAuthorization)
		}
		if err != nil {
			return err
		}
	}
	if len(proofs) > 0 && proofs[0].Type == commandspec.ChallengeDNS {
		return backoff.Sleep(ctx, c.cfg.DNSWait)
	}
	return nil
}

// withdraw removes the published proofs, even if ctx has ended. A leftover proof is harmless, so a failure to remove
// one is only reported in the job's output.
func (c *Certificates) withdraw(ctx context.Context, job command.Job) error {
	var out published
	if found, err := undo.ReadJSON(c.publishedPath(), format, &out); !found {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), site.SiteUndo)
	defer cancel()
	for _, p := range out.Proofs {
		var err error
		if p.Type == commandspec.ChallengeDNS {
			err = c.hook(ctx, job, "cleanup", p)
		} else {
			err = c.sites.Withdraw(p.Token)
		}
		if err != nil {
			fmt.Fprintf(job.Stderr(), "the %s proof for %s is still in place: %v\n", p.Type, p.Domain, err)
		}
	}
	return undo.Write(c.publishedPath(), 0, nil)
}

func (c *Certificates) hook(ctx context.Context, job command.Job, action string, p proof) error {
	sum := sha256.Sum256([]byte(p.KeyAuthorization))
	record := "_acme-challenge." + p.Domain + "."
	exitCode, err := process.Run(ctx, process.Program{
		Argv:   []string{c.cfg.DNSHook, action, record, base64.RawURLEncoding.EncodeToString(sum[:])},
		Stdout: job.Stdout(), Stderr: job.Stderr(), Track: job.TrackProcessGroup,
	})
	if err == nil && exitCode != 0 {
		return fault.New(fault.ExecutionFailed, "the DNS hook %s exited with %d for %s %s; see the job's output", c.cfg.DNSHook, exitCode, action, record)
	}
	return err
}
