package host

import (
	"bytes"
	"crypto/x509"
	"flag"
	"fmt"
	"image"
	"image/png"
	"maps"
	"math/rand/v2"
	"net/netip"
	"net/url"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/test/testbed/testhost"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

var slowRequests = flag.Bool("slow-requests", false, "also test requests and WebSockets that are silent for over a minute")

// appPassword is the password of every user of an application or a database.
const appPassword = "correct-horse-7-battery"

// These tests follow docs/use/applications.md. They write no directive for a web server or for PHP.
func TestRealApplicationsRunWithNoTuning(t *testing.T) {
	t.Parallel()
	onBothWebServers(t, func(t *testing.T, unit string) {
		a := newAppServer(t, unit)
		t.Run("WordPress", func(t *testing.T) { testWordPress(t, a.in(t)) })
		t.Run("DokuWiki", func(t *testing.T) { testDokuWiki(t, a.in(t)) })
		t.Run("phpMyAdmin", func(t *testing.T) { testPHPMyAdmin(t, a.in(t)) })
		t.Run("Laravel", func(t *testing.T) { testLaravel(t, a.in(t)) })
		t.Run("WebSocket", func(t *testing.T) { testWebSocket(t, a.in(t)) })
	})
}

// appServer is a server with a web server, PHP-FPM and MariaDB as Debian ships them. Its certificates come from Pebble.
type appServer struct {
	*server
	roots *x509.CertPool
	// unit is nginx or apache2.
	unit string
}

// appArgs are the args of a job.
type appArgs = map[string]any

func newAppServer(t *testing.T, unit string) appServer {
	t.Helper()
	h := testhost.Boot(t)
	h.Run("systemctl enable --now php8.2-fpm mariadb " + unit)

	// Pebble runs outside the host, and checks its challenges at the host's port 80.
	port := int(netip.MustParseAddrPort(h.Publish("127.0.0.1:80")).Port())
	ca := (&webserver.Server{Sites: commands.Sites{HTTPPort: port}}).StartCA(t, 90*24*time.Hour)
	directory, err := url.Parse(ca.SSL.DirectoryURL)
	if err != nil {
		t.Fatal(err)
	}
	h.Expose(directory.Host)
	// The host trusts Pebble as it trusts a public CA. The agent needs that, and so does a site that calls itself.
	for _, file := range ca.SSL.CARoots {
		h.Run("cat " + h.CopyIn(file) + " >>/etc/ssl/certs/ca-certificates.crt")
	}
	setUp(t, h, current, "ssl: {directory_url: '"+ca.SSL.DirectoryURL+"'}")
	return appServer{server: connect(t, h), roots: ca.Roots, unit: unit}
}

// in returns the same server for use in a subtest.
func (a appServer) in(t *testing.T) appServer {
	a.server = &server{Host: a.In(t), t: t, api: a.api}
	return a
}

// createSite creates a site and gives it a certificate, with the three jobs that a panel runs.
func (a appServer) createSite(domain string, args appArgs) {
	a.t.Helper()
	a.Run("echo 127.0.0.1 " + domain + " >>/etc/hosts")
	a.changeSite(domain, args)
	issued := a.job("SSL_ISSUE", appArgs{"domains": []string{domain}, "email": "ops@example.com"})
	a.job("SSL_APPLY", appArgs{"domain": domain, "artifact": issued.GetResult().GetArtifacts()[0].GetRef()})
	a.t.Cleanup(func() {
		if a.t.Failed() {
			log, _ := a.Try("tail -n 15 $(find /var/log -name '*" + domain + "*error*') </dev/null")
			a.t.Logf("the error log of %s:\n%s", domain, log)
		}
	})
}

// changeSite runs SITE_CREATE with all the given args together.
func (a appServer) changeSite(domain string, args ...appArgs) {
	a.t.Helper()
	all := appArgs{"domain": domain}
	for _, more := range args {
		maps.Copy(all, more)
	}
	a.job("SITE_CREATE", all)
}

// addCustomer makes a user, and a PHP pool of the same name.
func (a appServer) addCustomer(name string) {
	a.t.Helper()
	a.WriteFile("/etc/php/8.2/fpm/pool.d/"+name+".conf", fmt.Sprintf(`[%[1]s]
user = %[1]s
group = %[1]s
listen = /run/php/%[1]s.sock
listen.owner = www-data
listen.group = www-data
pm = ondemand
pm.max_children = 5
`, name))
	a.Run("useradd " + name + "; systemctl reload php8.2-fpm")
	a.Await("test -S /run/php/" + name + ".sock")
}

// createDatabase makes a database and a user of the same name.
func (a appServer) createDatabase(name string) {
	a.t.Helper()
	a.sql(fmt.Sprintf("CREATE DATABASE %[1]s; GRANT ALL ON %[1]s.* TO %[1]s@localhost IDENTIFIED BY '%s'", name, appPassword))
}

// sql runs statements as MariaDB's root, and returns the rows without a heading.
func (a appServer) sql(statements string) string {
	a.t.Helper()
	return a.Run("mariadb --skip-column-names <<'END'\n" + statements + "\nEND")
}

// incompressible returns the same random bytes on each run.
func incompressible(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it never fails
	return data
}

// samplePicture returns a PNG file that is large enough for an application to make smaller copies of it.
func samplePicture(t *testing.T) []byte {
	t.Helper()
	var file bytes.Buffer
	if err := png.Encode(&file, image.NewGray(image.Rect(0, 0, 640, 480))); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}
