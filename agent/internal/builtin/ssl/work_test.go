package ssl

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-acme/lego/v5/acme"

	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// Pebble's Retry-After is fixed, and Pebble is never overloaded, so this CA is the test's own.
func TestPollingCostsOneRequestForEachCertificateWhenTheCASaysSo(t *testing.T) {
	t.Parallel()
	const certificates = int64(20)
	var requests, connections, status, retryAfter atomic.Int64
	var broken atomic.Value // the ID of a certificate for which the CA always fails
	start := time.Now()
	ca := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" {
			fmt.Fprintf(w, `{"newAccount": "https://%s/a", "newOrder": "https://%[1]s/o", "renewalInfo": "https://%[1]s/r"}`, r.Host)
			return
		}
		requests.Add(1)
		w.Header().Set("Retry-After", fmt.Sprint(retryAfter.Load()))
		code := int(status.Load())
		if path.Base(r.URL.Path) == broken.Load() {
			code = http.StatusInternalServerError
		}
		w.WriteHeader(code)
		expect.OK(json.NewEncoder(w).Encode(acme.RenewalInfo{SuggestedWindow: acme.Window{Start: start.Add(100 * time.Hour), End: start.Add(200 * time.Hour)}}))
	}))
	ca.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	ca.StartTLS()
	defer ca.Close()
	dir := t.TempDir()
	config := Config{CARoots: []string{filepath.Join(dir, "roots.pem")}}
	expect.OK(os.WriteFile(config.CARoots[0], pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca.Certificate().Raw}), 0o600))
	c := New(config, dir, nil)
	expect.OK(os.MkdirAll(c.store.dir, 0o700))
	leaf := Make(t, Make(t, nil, nil, nil), nil, func(c *x509.Certificate) { c.NotAfter = start.Add(1000 * time.Hour) }, "a.test")
	for i := range certificates {
		sum := sha256.Sum256(fmt.Append(nil, i))
		cert := issued{Format: format, Directory: ca.URL, Chain: leaf.PEM, Certificate: site.Certificate{
			Name: fmt.Sprint(i), NotBefore: start, NotAfter: leaf.Cert.NotAfter, SHA256: hex.EncodeToString(sum[:]),
		}}
		expect.OK(os.WriteFile(c.store.path(cert.Name), expect.Must(json.Marshal(cert)), 0o600))
	}
	round := func(ahead time.Duration, want int64) {
		t.Helper()
		c.SetClock(ahead)
		c.WorkOnce(t.Context())
		if got, dialled := requests.Swap(0), connections.Swap(0); got != want || dialled != min(want, 1) {
			t.Fatalf("after %s: %d requests on %d connections, want %d", ahead, got, dialled, want)
		}
	}

	status.Store(http.StatusServiceUnavailable)
	retryAfter.Store(2 * 3600)
	round(0, 1)
	round(time.Hour, 0)

	status.Store(http.StatusOK)
	retryAfter.Store(10 * 3600)
	round(3*time.Hour, certificates)
	times := map[time.Time]bool{}
	for _, cert := range c.store.list() {
		if age := cert.renewAt().Sub(start); age < 99*time.Hour || age > 200*time.Hour {
			t.Fatalf("%s is due after %s", cert.Name, age)
		}
		times[cert.renewAt()] = true
	}
	if int64(len(times)) < certificates*9/10 {
		t.Errorf("the renewals are spread over only %d times", len(times))
	}
	c = New(config, dir, nil) // A restart asks nothing sooner.
	round(12*time.Hour, 0)

	status.Store(http.StatusTooManyRequests)
	retryAfter.Store(365 * 24 * 3600)
	round(14*time.Hour, 1)
	round(37*time.Hour, 0)
	round(39*time.Hour, 1)
	for _, cert := range c.store.list() {
		if !times[cert.renewAt()] {
			t.Fatalf("a failure moved the renewal of %s", cert.Name)
		}
	}

	expect.OK(c.store.amend("0", func(cert *issued) {
		cert.Chain = Make(t, Make(t, nil, nil, nil), nil, nil, "a.test").PEM
		broken.Store(expect.Must(cert.certID()))
		cert.Renewal.CheckAt = time.Time{}
	}))
	status.Store(http.StatusOK)
	retryAfter.Store(3600)
	round(70*time.Hour, 1)
	round(72*time.Hour, certificates) // The broken certificate is asked about last.
}

func TestNoWindowPutsARenewalOutsideTheFirstNineTenthsOfALife(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	cert := issued{Certificate: site.Certificate{NotBefore: now.Add(-10 * time.Hour), NotAfter: now.Add(90 * time.Hour), SHA256: "ab"}}
	if at := cert.timeIn(acme.Window{Start: now.AddDate(1, 0, 0), End: now.AddDate(5000, 0, 0)}, now); !at.Equal(now.Add(80 * time.Hour)) {
		t.Errorf("a window after the expiry gave %s", at)
	}
	cert.Renewal.RenewAt = cert.timeIn(acme.Window{Start: now.AddDate(-2000, 0, 0), End: now.AddDate(-1, 0, 0)}, now)
	if !cert.Renewal.RenewAt.Equal(cert.NotBefore) {
		t.Errorf("a window before the issue gave %s", cert.Renewal.RenewAt)
	}
	if at := cert.timeIn(acme.Window{Start: now.Add(-time.Hour), End: now}, now); !at.Equal(cert.Renewal.RenewAt) {
		t.Errorf("a window that is still in the past moved the time to %s", at)
	}
}
