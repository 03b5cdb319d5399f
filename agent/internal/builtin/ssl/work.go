package ssl

import (
	"context"
	"log/slog"
	"slices"

	"github.com/yakgate/yakgate/internal/base/backoff"
)

// Work keeps the certificates' renewal information up to date, and deletes secrets that have no more use, until ctx
// ends. It orders nothing: it only changes what Describe reports, and the gateway then sends the jobs.
func (c *Certificates) Work(ctx context.Context, log *slog.Logger) {
	for {
		c.workOnce(ctx, log)
		if backoff.Sleep(ctx, RenewalInfoShortest) != nil {
			return
		}
	}
}

// workOnce reads no file and sends no request for a certificate whose time has not come. It asks first about the
// certificate that has waited longest.
func (c *Certificates) workOnce(ctx context.Context, log *slog.Logger) {
	byCA := map[string][]string{}
	certs := c.store.list()
	slices.SortStableFunc(certs, func(a, b issued) int { return a.Renewal.CheckAt.Compare(b.Renewal.CheckAt) })
	for _, cert := range certs {
		if err := c.forgetSecrets(cert); err != nil {
			log.Warn("cannot delete the old secrets of a certificate", "certificate", cert.Name, "error", err)
		}
		if cert.wantsRenewalInfo(c.now()) {
			byCA[cert.Directory] = append(byCA[cert.Directory], cert.Name)
		}
	}
	for directory, names := range byCA {
		c.pollCA(ctx, log, directory, names)
	}
}

func (c *Certificates) pollCA(ctx context.Context, log *slog.Logger, directory string, names []string) {
	client := &renewalInfoClient{Certificates: c, directory: directory}
	defer client.close()
	var failures int
	var lastFailure error
	for _, name := range names {
		if ctx.Err() != nil || c.pauses.paused(directory, c.now()) {
			break
		}
		if err := c.pollCertificate(ctx, log, client, name); err != nil {
			failures++
			lastFailure = err
		}
	}
	if failures > 0 && ctx.Err() == nil {
		log.Warn("cannot get renewal information from a CA, so its certificates stay due when they were",
			"directory_url", directory, "failures", failures, "error", shorten(lastFailure))
	}
}

func (c *Certificates) pollCertificate(ctx context.Context, log *slog.Logger, client *renewalInfoClient, name string) error {
	cert, found, err := c.store.current(name)
	if !found {
		return err
	}
	info, err := client.refresh(ctx, cert)
	if info == cert.Renewal {
		return err
	}
	if before := cert.Renewal.RenewAt; !before.IsZero() && !before.Equal(info.RenewAt) {
		log.Info("the CA has moved a certificate's renewal", "certificate", name, "from", before, "to", info.RenewAt)
	}
	if saveErr := c.saveRenewalInfo(cert, info); saveErr != nil {
		// Without a pause, a full disk would make every round ask about every certificate.
		c.pauses.set(cert.Directory, c.now().Add(RenewalInfoRetry))
		return saveErr
	}
	return err
}

// saveRenewalInfo stores the information, unless a job has replaced the certificate meanwhile.
func (c *Certificates) saveRenewalInfo(cert issued, info renewalInfo) error {
	return c.store.amend(cert.Name, func(stored *issued) {
		if stored.SHA256 == cert.SHA256 {
			stored.Renewal = info
		}
	})
}

// forgetSecrets deletes the keys of replaced versions that have expired, and the DNS credentials of a certificate
// that nothing renews any more.
func (c *Certificates) forgetSecrets(listed issued) error {
	now := c.now()
	abandoned := func(cert issued) bool {
		return len(cert.KeptCredentials) > 0 && now.Sub(cert.NotAfter) > KeptDNSCredentials
	}
	if !abandoned(listed) && !slices.ContainsFunc(listed.Replaced, func(r replaced) bool { return !now.Before(r.NotAfter) }) {
		return nil
	}
	return c.store.amend(listed.Name, func(cert *issued) {
		cert.Replaced = unexpired(cert.Replaced, now)
		if abandoned(*cert) {
			cert.KeptCredentials = nil
		}
	})
}
