package ssl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"net/http"
	"sync"
	"time"

	"github.com/go-acme/lego/v5/acme"
	"github.com/go-acme/lego/v5/acme/api"
)

// renewalInfo is what the agent has made of a CA's renewal information (ARI, RFC 9773) for one certificate.
type renewalInfo struct {
	// RenewAt is a time in the CA's window. It is zero if the CA has suggested none.
	RenewAt time.Time `json:"renew_at,omitzero"`
	// CheckAt is when the CA is to be asked again.
	CheckAt time.Time `json:"check_at,omitzero"`
	// Earliest, if set, is a time before which no window can make the certificate due.
	Earliest time.Time `json:"earliest,omitzero"`
}

func clamp[T cmp.Ordered](value, least, most T) T { return min(max(value, least), most) }

// pending reports whether a time that was set at most RenewalInfoLongest ahead is still to come. A time that is
// further ahead was set by a clock that was wrong.
func pending(at, now time.Time) bool { return at.After(now) && at.Sub(now) <= RenewalInfoLongest }

// wantsRenewalInfo reports whether it is time to ask the CA about the certificate.
func (i issued) wantsRenewalInfo(now time.Time) bool {
	return now.Before(i.NotAfter) && !pending(i.Renewal.CheckAt, now)
}

// timeIn picks the time of renewal in a window. The certificate's hash decides where in the window that is. So
// certificates are spread over the window, and an unchanged window never changes the agent's report.
func (i issued) timeIn(window acme.Window, now time.Time) time.Time {
	share := float64(crc32.ChecksumIEEE([]byte(i.SHA256))) / (1 << 32)
	at := window.Start.Add(time.Duration(share * float64(window.End.Sub(window.Start))))
	// A tenth of the certificate's life is always left for attempts that fail.
	age := clamp(at.Sub(i.NotBefore), 0, i.life()/10*9)
	at = i.NotBefore.Add(age).UTC().Truncate(time.Second)
	if at.Before(i.Renewal.Earliest) {
		at = i.Renewal.Earliest
	}
	// A CA that means "at once" sends a window that moves with the clock. The gateway counts its attempts from the
	// reported time, so that time must stay.
	if before := i.Renewal.RenewAt; !before.IsZero() && !before.After(now) && !at.After(now) {
		return before
	}
	return at
}

// certID is the name by which a CA knows the certificate in renewal information and in an order that replaces it.
func (i issued) certID() (string, error) {
	chain, err := parseCertificates(i.Chain)
	if err != nil {
		return "", fmt.Errorf("the stored certificate: %w", err)
	}
	return api.MakeARICertID(chain[0])
}

// caPauses holds, for each ACME directory, the time before which it is not asked for renewal information. A CA that is
// down, or has no such information, then costs one request and not one for each certificate.
type caPauses struct {
	mu    sync.Mutex
	until map[string]time.Time
}

func (p *caPauses) set(directory string, until time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.until == nil {
		p.until = map[string]time.Time{}
	}
	p.until[directory] = until
}

func (p *caPauses) paused(directory string, now time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return pending(p.until[directory], now)
}

// renewalInfoClient asks one CA about any number of certificates, over one connection.
type renewalInfoClient struct {
	*Certificates
	directory string
	// transport and ca are nil until the first request.
	transport *caTransport
	ca        *api.Core
}

func (r *renewalInfoClient) close() {
	if r.transport != nil {
		r.transport.base.CloseIdleConnections()
	}
}

// refresh returns the certificate's renewal information, for which it asks the CA if it is time to. The result is
// valid even with an error, since a failure leaves the last window in force.
func (r *renewalInfoClient) refresh(ctx context.Context, cert issued) (renewalInfo, error) {
	info, now := cert.Renewal, r.now()
	if !cert.wantsRenewalInfo(now) || r.pauses.paused(r.directory, now) {
		return info, nil
	}
	next := func(usual time.Duration) time.Time {
		if r.transport != nil {
			usual = cmp.Or(r.transport.retryAfter, usual)
		}
		return now.Add(clamp(usual, RenewalInfoShortest, RenewalInfoLongest)).UTC().Truncate(time.Second)
	}
	err := r.connect(ctx)
	if err == nil && r.ca.GetDirectory().RenewalInfo == "" {
		r.pauses.set(r.directory, now.Add(RenewalInfoLongest))
		return info, nil
	}
	var window acme.Window
	if err == nil {
		window, err = r.window(ctx, cert)
	}
	switch {
	case err == nil:
		info.RenewAt, info.CheckAt = cert.timeIn(window, now), next(RenewalInfoUsual)
	case ctx.Err() != nil:
	case r.ca == nil:
		r.pauses.set(r.directory, next(RenewalInfoRetry))
	case r.transport.overloaded():
		// The CA may fail for this certificate alone. The new time puts it behind the others in the next round.
		info.CheckAt = next(RenewalInfoRetry)
		r.pauses.set(r.directory, info.CheckAt)
	default:
		info.CheckAt = next(RenewalInfoUsual)
	}
	return info, err
}

func (r *renewalInfoClient) connect(ctx context.Context) error {
	if r.ca != nil {
		return nil
	}
	roots, err := r.roots()
	if err != nil {
		return err
	}
	r.transport = newCATransport(ctx, roots, RenewalInfoRequest)
	r.ca, err = r.transport.connect(r.directory, nil) // These requests are not signed.
	return err
}

func (r *renewalInfoClient) window(ctx context.Context, cert issued) (acme.Window, error) {
	id, err := cert.certID()
	if err != nil {
		return acme.Window{}, err
	}
	info, err := r.ca.Certificates.GetRenewalInfo(ctx, id)
	if errors.Is(err, api.ErrNoARI) || (err == nil && info.SuggestedWindow.Start.IsZero()) {
		err = errors.New("the CA's reply has no valid window")
	}
	if err != nil {
		return acme.Window{}, err
	}
	return info.SuggestedWindow, nil
}

// overloaded reports whether the latest request failed for a reason that would fail the next one too.
func (t *caTransport) overloaded() bool {
	return t.status == 0 || t.status == http.StatusTooManyRequests || t.status >= http.StatusInternalServerError
}
