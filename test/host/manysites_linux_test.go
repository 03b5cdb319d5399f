package host

import (
	"archive/tar"
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"flag"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

var long = flag.Bool("long", false, "make each of the 1,000 sites and its certificate through jobs")

// Without -long only the last few sites have a certificate, because loading certificates is most of a change's time.
const manySites, fewSites = 1000, 20

// siteLabel returns labels of one length, so that one can replace another in a file.
func siteLabel(n int) string { return fmt.Sprintf("site%04d", n) }

func siteNumber(n int) string { return siteLabel(n) + ".many.test" }

// copySite returns an archive of the sites from first to last, made by copying every file that another has now.
// Unpacking it takes far less time than jobs.
func (w webHost) copySite(model, first, last int) (archive string) {
	w.t.Helper()
	packed, err := base64.StdEncoding.DecodeString(w.Run(fmt.Sprintf(
		"cd /; find etc/%s var/lib/yak-agent/sites var/www/sites -name '*%s*' -prune | tar -c -T - | base64", w.unit, siteNumber(model))))
	var copies bytes.Buffer
	out := tar.NewWriter(&copies)
	for in := tar.NewReader(bytes.NewReader(packed)); err == nil; {
		var header *tar.Header
		header, err = in.Next()
		content, _ := io.ReadAll(in)
		for n := first; n <= last && err == nil; n++ {
			renamed := *header
			renamed.Name = strings.ReplaceAll(header.Name, siteLabel(model), siteLabel(n))
			err = out.WriteHeader(&renamed)
			_, _ = out.Write(bytes.ReplaceAll(content, []byte(siteLabel(model)), []byte(siteLabel(n)))) // Close reports a failure.
		}
	}
	if !errors.Is(err, io.EOF) || out.Close() != nil {
		w.t.Fatal(err, out.Close())
	}
	return copies.String()
}

func (w webHost) unpack(archive string) {
	w.t.Helper()
	w.WriteFile("/root/sites.tar", archive)
	w.Run("tar -x -C / -f /root/sites.tar")
}

// addSites makes the sites from first to last, and returns how many of them have a certificate.
func (w webHost) addSites(first, last int) (certificates int) {
	w.t.Helper()
	if *long {
		for n := first; n <= last; n++ {
			started := time.Now()
			w.create(siteNumber(n))
			if n%100 == 0 {
				w.t.Logf("site %d took %s", n, time.Since(started).Round(time.Millisecond))
			}
			w.secure(siteNumber(n), "*.many.test")
		}
		return last - first + 1
	}
	w.create(siteNumber(first))
	plain := w.copySite(first, first+1, last-fewSites)
	w.secure(siteNumber(first), "*.many.test")
	w.unpack(plain)
	w.unpack(w.copySite(first, last-fewSites+1, last))
	return 1 + fewSites
}

// wedgeNginx adds sites through the released agent's jobs, until one fails because nginx has run out of open files.
func (w webHost) wedgeNginx() (sites int) {
	const copied = 252
	w.unpack(w.copySite(1, 2, copied))
	for n := copied + 1; n < 260; n++ {
		if job := w.attempt("SITE_CREATE", webserver.Args{"domain": siteNumber(n)}); job.GetError() != nil {
			w.Run("grep 'Too many open files' /var/log/nginx/error.log; test -e /var/lib/yak-agent/sites/undo")
			return n - 1
		}
	}
	w.t.Fatal("the released agent made more than 255 sites")
	return 0
}

func TestAThousandSitesWorkOnAHostThatTheFirstReleaseFilled(t *testing.T) {
	t.Parallel()
	onBothWebServers(t, func(t *testing.T, unit string) {
		// The short wait lets the released agent find out sooner that a reload has failed.
		w := webHost{server: newServerOf(t, released, "services: {nginx: {wait: 10s}}", unit), unit: unit, roots: x509.NewCertPool()}
		w.create(siteNumber(1))
		sites := 1
		if unit == "nginx" {
			sites = w.wedgeNginx()
			w.Run("runuser -u nobody -- cat /var/log/nginx/yakgate-" + siteNumber(1) + ".access.log")
		}
		main := mainPID(w.Host, unit)
		w.Run("sed -i /^services:/d /etc/yak-agent/agent.yaml")
		install(w.Host, current(t, "yakgate"))
		install(w.Host, current(t, "yak-agent"))
		awaitPing(w.Host)
		w.awaitClosedLogs()
		w.job("SITE_DELETE", webserver.Args{"domain": siteNumber(sites), "purge": true})

		certificates := w.addSites(sites, manySites-1)
		w.create(siteNumber(manySites))
		checkSites := func() {
			t.Helper()
			for n := 1; n <= manySites; n++ {
				w.sees("127.0.0.1:80", siteNumber(n), "/", siteNumber(n)+" is ready")
			}
			w.sees("127.0.0.1:443", siteNumber(manySites-1), "/", siteNumber(manySites-1)+" is ready")
		}
		checkSites()
		w.rotateLogs(siteNumber(manySites))
		w.awaitClosedLogs()
		if mainPID(w.Host, unit) != main {
			t.Error("the web server was restarted")
		}
		testbed.Eventually(t, "the gateway to have every site and certificate", func() bool {
			agent, _ := w.api.Fleet.GetAgent(t.Context(), &apiv1.GetAgentRequest{Name: "web-1"})
			return len(agent.GetSites()) == manySites && len(agent.GetCertificates()) == certificates
		})

		w.Reboot()
		awaitPing(w.Host)
		checkSites()
		w.secure(siteNumber(1)) // This moves a site of the first release to the present form.
		w.sees("127.0.0.1:443", siteNumber(1), "/", siteNumber(1)+" is ready")
	})
}
