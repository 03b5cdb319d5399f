package host

import (
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/testbed/testhost"
)

// siteOwner manages sites on one host, and visits them.
type siteOwner struct {
	*server
	browser *http.Client
	// keyPair are the args of SSL_APPLY for shop.test.
	keyPair map[string]any
}

const (
	shopRoot = "/var/www/sites/shop.test/public"
	// whoRuns prints the user that runs it, and what it was given.
	whoRuns = `<?php echo "ran as ", trim(shell_exec("id -un")), " ", $_SERVER["PATH_INFO"] ?? "", " ", strlen(file_get_contents("php://input"));`
)

// addCustomerPool gives the user alice a PHP pool of her own.
func addCustomerPool(h *testhost.Host) {
	h.WriteFile("/etc/php/8.2/fpm/pool.d/alice.conf",
		"[alice]\nuser = alice\nlisten = /run/php/alice.sock\nlisten.group = www-data\npm = ondemand\npm.max_children = 2\n")
	h.Run("useradd alice; systemctl restart php8.2-fpm")
}

func newSiteOwner(s *server) siteOwner {
	s.Run(`openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=shop.test \
		-addext subjectAltName=DNS:shop.test -keyout /root/shop.key -out /root/shop.crt`)
	certificate, roots := s.Run("cat /root/shop.crt"), x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(certificate))
	browser := s.visitor(roots)
	browser.Transport.(*http.Transport).DisableKeepAlives = true // A kept connection may belong to a worker from before a reload.
	return siteOwner{server: s, browser: browser, keyPair: map[string]any{
		"domain": "shop.test", "certificate": certificate, "private_key": s.Run("cat /root/shop.key"),
	}}
}

// sees posts a body, or gets the URL if there is none. It checks the status and a part of the answer.
func (o siteOwner) sees(url, body string, status int, part string) (protocol string) {
	o.t.Helper()
	method := http.MethodGet
	if body != "" {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(o.t.Context(), method, url, strings.NewReader(body))
	if err != nil {
		o.t.Fatal(err)
	}
	response, err := o.browser.Do(request)
	if err != nil {
		o.t.Errorf("%s: %v", url, err)
		return ""
	}
	defer response.Body.Close()
	if text, err := io.ReadAll(response.Body); err != nil || response.StatusCode != status || !strings.Contains(string(text), part) {
		o.t.Errorf("%s: status %d, body %.200q, error %v; want %d with %q", url, response.StatusCode, text, err, status, part)
	}
	return response.Proto
}

func (o siteOwner) isRefused(args map[string]any, words string) {
	o.t.Helper()
	args["domain"] = "refused.test"
	job, err := o.api.Enqueue(o.t.Context(), o.request("SITE_CREATE", args))
	message := fmt.Sprint(err)
	if err == nil {
		message = o.wait(job.GetId()).GetError().GetMessage()
	}
	if !strings.Contains(message, words) {
		o.t.Errorf("%v gave %q, want a refusal with %q", args, message, words)
	}
}

func TestSitesOfTheFirstReleaseMoveToTheNewFormAtTheirNextChange(t *testing.T) {
	t.Parallel()
	onBothWebServers(t, func(t *testing.T, unit string) {
		o := newSiteOwner(newServerOf(t, released, "", unit))
		addCustomerPool(o.Host)
		if unit == "apache2" {
			o.Run("a2enmod proxy_fcgi; a2enconf php8.2-fpm; systemctl restart apache2")
		}
		o.job("SITE_CREATE", map[string]any{"domain": "shop.test", "php_fpm": "alice"})
		o.job("SSL_APPLY", o.keyPair)
		o.job("SITE_CREATE", map[string]any{"domain": "idle.test"})
		o.job("SITE_CREATE", map[string]any{"domain": "gone.test"})
		for _, name := range []string{"index.php", "file.php", "tool.phar", "page.phtml"} {
			o.WriteFile(shopRoot+"/"+name, whoRuns)
		}
		o.Run("cd " + shopRoot + "; mkdir ../storage; echo photo >../storage/a.txt; ln -s ../storage storage; ln -s /etc etc")

		install(o.Host, current(t, "yakgate"))
		awaitPing(o.Host)
		o.isRefused(map[string]any{"suspended": true}, "upgrade")
		o.isRefused(map[string]any{"basic_auth": []map[string]string{{"user": "ann", "password": "a password"}}}, "upgrade")
		o.replaceAgent(current(t, "yak-agent"))

		const idleFile = "cat /etc/*/sites-enabled/zz-yakgate-site-idle.test.conf"
		idle := o.Run(idleFile)
		o.job("SITE_DELETE", map[string]any{"domain": "gone.test", "purge": true})
		o.sees("https://shop.test/file.php", "", 200, "ran as alice")
		o.job("SSL_APPLY", o.keyPair) // As a renewal does.
		o.checkNewForm()
		o.sees("http://idle.test/", "", 200, "idle.test is ready")
		if o.Run(idleFile) != idle {
			t.Error("a change to one site rewrote another")
		}
		if table := o.Run(cli(`query --to web-1 "SELECT args FROM site_settings"`)); !strings.Contains(table, "/run/php/alice.sock") || !strings.Contains(table, "idle.test") {
			t.Errorf("the old sites are read back as %s", table)
		}
		o.checkHTTP2SurvivesAChange()
		o.checkDefaultPool()
		o.checkFallBack(t)
	})
}

func (o siteOwner) replaceAgent(deb string) {
	before := mainPID(o.Host, "yak-agent")
	install(o.Host, deb)
	awaitRestart(o.Host, "yak-agent", before)
	awaitPing(o.Host)
}

func (o siteOwner) checkNewForm() {
	if protocol := o.sees("https://shop.test/file.php/12/notes.pdf", "", 200, "ran as alice /12/notes.pdf"); protocol != "HTTP/2.0" {
		o.t.Errorf("the site speaks %s", protocol)
	}
	o.sees("http://shop.test/file.php", strings.Repeat("x", 1_500_000), 200, " 1500000")
	o.sees("http://shop.test/missing.php", "", 200, "ran as alice")
	o.sees("http://shop.test/storage/a.txt", "", 200, "photo")
	for _, path := range []string{"tool.phar", "page.phtml", "etc/passwd"} {
		o.sees("http://shop.test/"+path, "", 403, "")
	}
}

func (o siteOwner) checkHTTP2SurvivesAChange() {
	o.WriteFile(shopRoot+"/slow.php", `<?php touch("/tmp/began"); while (!file_exists("/tmp/end")) usleep(50000); echo "finished";`)
	done := make(chan struct{})
	go func() {
		defer close(done)
		o.sees("https://shop.test/slow.php", "", 200, "finished")
	}()
	defer func() {
		o.Run("touch /tmp/end")
		<-done
	}()
	o.Await("test -e /tmp/began")
	o.job("SITE_CREATE", map[string]any{"domain": "idle.test"})
}

func (o siteOwner) checkDefaultPool() {
	o.job("SITE_CREATE", map[string]any{"domain": "blog.test", "php_fpm": true})
	o.WriteFile("/var/www/sites/blog.test/public/index.php", whoRuns)
	for range 3 {
		o.sees("http://blog.test/", "", 200, "ran as www-data")
		o.sees("http://shop.test/", "", 200, "ran as alice")
	}
	o.Run("rm /etc/php/8.2/fpm/pool.d/www.conf; systemctl restart php8.2-fpm")
	o.isRefused(map[string]any{"php_fpm": true}, "no default pool")
	o.Run("rm -f /run/php/php-fpm.sock")
	o.isRefused(map[string]any{"php_fpm": true}, "no default pool")
}

// checkFallBack checks that a site with a password stays closed, even after the agent has gone back to v0.1.0.
func (o siteOwner) checkFallBack(t *testing.T) {
	const password = "correct-horse"
	o.job("SITE_CREATE", map[string]any{"domain": "shop.test", "php_fpm": "alice", "basic_auth": []map[string]string{{"user": "ann", "password": password}}})
	o.sees("https://ann:"+password+"@shop.test/", "", 200, "ran as alice")
	o.Run("! grep -rs " + password + " /etc /var/log /var/lib/yak-agent /var/lib/yakgate /var/www")
	for _, user := range []string{"alice", "www-data"} {
		o.Run(fmt.Sprintf(`! runuser -u %s -- grep -rs -e 'ann:\$2' -e yakgate-passwords/ /etc /var/lib/yak-agent /var/www`, user))
	}

	o.replaceAgent(released(t, "yak-agent"))
	if message := o.attempt("SSL_APPLY", o.keyPair).GetError().GetMessage(); !strings.Contains(message, "upgrade the agent") {
		t.Errorf("v0.1.0 answers a renewal with %q", message)
	}
	o.sees("https://shop.test/", "", 401, "")
	o.sees("http://idle.test/", "", 200, "idle.test is ready")
}
