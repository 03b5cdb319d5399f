//go:build unix

package ssl_test

import (
	"encoding/json"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

func TestTheWindowOfTheCADecidesWhenACertificateIsDue(t *testing.T) {
	t.Parallel()
	r := newRigOn(t, webserver.Start(t, service.Nginx), webserver.CAConfig{RenewalInfo: true})
	r.Must(t, create, args{"domain": "a.test"})
	first := r.issue("a.test", args{"auto_renew": true})
	use, renew := args{"domain": "a.test", "artifact": first.Name}, args{"renew": first.Name}
	r.Must(t, apply, use)
	now := time.Now()
	dueBetween := func(from, to time.Duration) time.Time {
		t.Helper()
		at := r.described().GetRenewAt().AsTime()
		if at.Before(now.Add(from-time.Minute)) || at.After(now.Add(to+time.Minute)) {
			t.Fatalf("it is due in %s, and not between %s and %s", at.Sub(now), from, to)
		}
		return at
	}
	pollAfter := func(ahead time.Duration) {
		r.restart()
		r.certificates.SetClock(ahead)
		r.certificates.WorkOnce(t.Context())
	}
	suggested := dueBetween(59*day, 61*day)
	pollAfter(7 * time.Hour)
	if !dueBetween(59*day, 61*day).Equal(suggested) || !first.RenewAt.Equal(suggested) {
		t.Error("the same window gave another time")
	}

	r.ca.SuggestWindow(t, first.Serial, now.Add(75*day), now.Add(76*day))
	pollAfter(12 * time.Hour) // Pebble's Retry-After is six hours.
	dueBetween(59*day, 61*day)
	r.certificates.SetClock(65 * day)
	if !r.issue("a.test", renew).Reused {
		t.Error("a job renewed it after two thirds of its life, before the window")
	}
	dueBetween(75*day, 76*day)

	// This is how a CA announces that it will revoke. The clock also goes back.
	r.ca.SuggestWindow(t, first.Serial, now.Add(-time.Hour), now.Add(-time.Minute))
	pollAfter(0)
	due := dueBetween(-time.Hour, 0)
	second := r.issue("a.test", renew)
	if second.Reused || !strings.Contains(r.ca.Process.Log(), "is a replacement of") {
		t.Errorf("it was not renewed by an order that names the old one: %+v", second)
	}
	if !dueBetween(-time.Hour, 0).Equal(due) || r.described().GetSerial() != first.Serial {
		t.Error("the site's old copy must stay due since the same time")
	}
	r.Must(t, apply, use)
	dueBetween(59*day, 61*day)
}

func TestWithoutRenewalInformationNoTimeIsReported(t *testing.T) {
	t.Parallel()
	r := newRig(t, webserver.CAConfig{})
	got := r.issue("*.a.test", nil)
	r.certificates.SetClock(2 * day)
	r.certificates.WorkOnce(t.Context())
	if r.described().GetRenewAt() != nil || time.Until(got.RenewAt).Round(day) != 60*day {
		t.Errorf("described %v, and the result says %s", r.described(), got.RenewAt)
	}
}

func TestACertificateThatIsDueWhenItIsIssuedIsNotRenewedInALoop(t *testing.T) {
	t.Parallel()
	r := newRig(t, webserver.CAConfig{RenewalInfo: true})
	r.certificates.SetClock(70 * day) // Each new certificate's window is then in the past.
	r.issue("*.a.test", nil)
	r.certificates.SetClock(70*day + 7*time.Hour)
	r.certificates.WorkOnce(t.Context())
	if !r.issue("*.a.test", nil).Reused {
		t.Error("it was renewed again at once")
	}
	r.certificates.SetClock(72 * day)
	if r.issue("*.a.test", nil).Reused {
		t.Error("it was not renewed after the pause")
	}
}

func TestARenewalKeepsASitesSettingsAndItsIncludeFile(t *testing.T) {
	t.Parallel()
	webserver.Each(t, func(t *testing.T, s *webserver.Server) {
		r := newRigOn(t, s, webserver.CAConfig{RenewalInfo: true})
		// The CA must reach its challenge through all of these.
		settings := args{
			"domain": "a.test", "https_redirect": true, "hsts": true, "max_body": 12345678, "headers": args{"X-Own": "1"},
			"basic_auth": []args{{"user": "ann", "password": "correct horse"}}, "redirects": []args{{"from": "/old", "to": "/new"}},
		}
		var site struct {
			IncludeFile string `json:"include_file"`
		}
		must(t, json.Unmarshal(r.Must(t, create, settings).Data, &site))
		name := r.issue("a.test", args{"auto_renew": true}).Name
		use := args{"domain": "a.test", "artifact": name}
		r.Must(t, apply, use)
		own := map[string]string{
			service.Nginx:  "location = /own { return 410; }\n",
			service.Apache: "<Location /own>\nRequire all granted\nRedirect gone\n</Location>\n",
		}[s.Name]
		webserver.WriteFile(t, site.IncludeFile, own)
		r.Must(t, create, settings)

		r.restart()
		r.certificates.SetClock(70 * day)
		renewed := r.issue("a.test", args{"renew": name})
		if renewed.Reused || !r.Must(t, apply, use).Changed || r.described().GetSerial() != renewed.Serial {
			t.Fatalf("it was not renewed: %+v", renewed)
		}
		for path, want := range map[string]int{"/own": http.StatusGone, "/": http.StatusUnauthorized} {
			if status, _, err := s.Fetch(t.Context(), "https://a.test"+path, r.ca.Roots); status != want {
				t.Errorf("%s gives %d, %v", path, status, err)
			}
		}
		if r.Must(t, create, settings).Changed || string(expect.Must(os.ReadFile(site.IncludeFile))) != own {
			t.Error("the renewal changed the site's settings or its include file")
		}

		settings["suspended"] = true
		r.Must(t, create, settings)
		r.issue("a.test", args{"force": true})
		if r.Must(t, apply, use); r.Must(t, create, settings).Changed {
			t.Error("the renewal changed a suspended site")
		}
	})
}
