package host

import (
	"bytes"
	"context"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/yakgate/yakgate/internal/base/backoff"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

// webHost is a server with one of Debian's web servers, configured as it is installed.
type webHost struct {
	*server
	// unit is nginx or apache2, which is also the name of its folders in /etc and /var/log.
	unit  string
	roots *x509.CertPool
}

func (w webHost) in(t *testing.T) webHost {
	w.server = &server{Host: w.In(t), t: t, api: w.api}
	return w
}

// pick returns the first text for nginx, and the second for Apache.
func (w webHost) pick(nginx, apache string) string {
	if w.unit == "nginx" {
		return nginx
	}
	return apache
}

func (w webHost) create(domain string) *apiv1.Job {
	w.t.Helper()
	return w.job("SITE_CREATE", webserver.Args{"domain": domain})
}

// secure gives a site a new certificate, which also covers more names.
func (w webHost) secure(domain string, more ...string) {
	w.t.Helper()
	pair := webserver.NewKeyPair(w.t, append(more, domain)...)
	w.roots.AppendCertsFromPEM([]byte(pair.Certificate))
	w.job("SSL_APPLY", pair.Apply(domain))
}

// sees checks what a visitor gets for a name at an address. Port 443 is HTTPS.
func (w webHost) sees(address, name, path, want string) {
	w.t.Helper()
	if seen := w.visit(address, name, path); !strings.Contains(seen, want) {
		w.t.Errorf("%s%.40s at %s: %.200q; want %q", name, path, address, seen, want)
	}
}

func (w webHost) visit(address, name, path string) string {
	visit := webserver.Visit{Dial: w.Dial, Address: address, TLS: strings.HasSuffix(address, ":443"), Host: name, SNI: name, Path: path}
	return visit.Seen(w.t.Context())
}

// writeOwnSite gives the operator a site of their own, with HTTP and HTTPS at each of some IP addresses.
func (w webHost) writeOwnSite(hosts ...string) {
	w.t.Helper()
	pair := webserver.NewKeyPair(w.t, "own.test")
	w.WriteFile("/etc/own.pem", pair.Certificate+pair.Key)
	w.WriteFile("/var/www/own/index.html", "the operator's site")
	text := w.pick("", "<IfModule !ssl_module>\nLoadModule ssl_module /usr/lib/apache2/modules/mod_ssl.so\nListen 443\n</IfModule>\n")
	for _, host := range hosts {
		text += fmt.Sprintf(w.pick(
			`server { listen %[1]s:80; listen %[1]s:443 ssl; server_name own.test; root /var/www/own;
				ssl_certificate /etc/own.pem; ssl_certificate_key /etc/own.pem; }
			`,
			`<VirtualHost %[1]s:80>
				ServerName own.test
				DocumentRoot /var/www/own
			</VirtualHost>
			<VirtualHost %[1]s:443>
				ServerName own.test
				DocumentRoot /var/www/own
				SSLEngine on
				SSLCertificateFile /etc/own.pem
			</VirtualHost>
			`), host)
	}
	w.WriteFile("/etc/"+w.unit+"/sites-enabled/own.conf", text)
}

func TestSitesFitIntoDebiansWebServers(t *testing.T) {
	t.Parallel()
	onBothWebServers(t, func(t *testing.T, unit string) {
		w := webHost{server: newServer(t, "", unit), unit: unit, roots: x509.NewCertPool()}
		w.create("a.test")
		w.secure("a.test")
		w.create("b.test")
		for _, part := range []struct {
			name string
			test func(webHost)
		}{
			{"the default servers stay", testDefaultServers},
			{"the main server's paths belong to each site", testGlobalPaths},
			{"logs stay closed through a rotation", testLogRotation},
			{"a refused reload is quoted and undone", testRefusedReload},
			{"requests go on through changes", testRequestsDuringChanges},
			{"old workers never fill the server", testOldWorkers},
			{"sites answer at the operator's addresses", testOperatorsAddresses},
			{"the operator has no wildcard address", testNoWildcardAddress},
			{"the operator's virtual hosts have no port", testVirtualHostsWithoutPort},
		} {
			t.Run(part.name, func(t *testing.T) { part.test(w.in(t)) })
		}
	})
}

func testDefaultServers(w webHost) {
	for _, host := range []string{"127.0.0.1", "[::1]"} {
		w.sees(host+":80", "a.test", "/?"+strings.Repeat("q", 20_000), "a.test is ready")
		w.sees(host+":443", "a.test", "/?"+strings.Repeat("q", 20_000), "a.test is ready")
		w.sees(host+":80", "stranger.test", "/", w.Run("head -n 20 /var/www/html/index.html || cat /var/www/html/index.*.html"))
		w.sees(host+":443", "b.test", "/", w.pick("unrecognized name", "certificate [no-certificate.invalid], status 421"))
	}
}

func testGlobalPaths(w webHost) {
	if w.unit == "apache2" {
		w.WriteFile("/etc/apache2/conf-enabled/error.conf", "Alias /error/ /usr/share/apache2/error/\n")
		w.Run("a2enmod cgid; systemctl restart apache2")
	}
	for _, path := range []string{"/icons/text.gif", "/javascript/app.js", "/error/404.html", "/cgi-bin/form.txt", "/server-status"} {
		w.WriteFile("/var/www/sites/a.test/public"+path, "the site's own "+path)
		w.sees("127.0.0.1:80", "a.test", path, "status 200: the site's own "+path)
		w.sees("127.0.0.1:443", "a.test", path, "status 200: the site's own "+path)
	}
}

// awaitClosedLogs waits until neither the workers' user nor any other may read a site's log.
func (w webHost) awaitClosedLogs() {
	w.t.Helper()
	w.Await(fmt.Sprintf(`for user in www-data nobody; do
		if runuser -u $user -- find /var/log/%s -name 'yakgate-*' -readable 2>/dev/null | grep -m 3 .; then exit 1; fi
	done`, w.unit))
}

// rotateLogs runs Debian's rotation, and waits until a site's requests go to its new log.
func (w webHost) rotateLogs(domain string) {
	w.t.Helper()
	log := "/var/log/" + w.unit + "/yakgate-" + domain + ".access.log"
	request := "curl --silent --output /dev/null --header 'Host: " + domain + "' http://127.0.0.1/; test -s " + log
	w.Await(request)
	w.Run("rm -f /usr/sbin/policy-rc.d; logrotate --force /etc/logrotate.d/" + w.unit + "; test -s " + log + ".1")
	w.Await(request)
}

func testLogRotation(w webHost) {
	if modes := w.Run("stat -c '%a %U:%G' /var/log/" + w.unit + "/yakgate-* | sort -u"); modes != "640 root:adm" {
		w.t.Errorf("new logs are %s", modes)
	}
	for range 2 {
		w.rotateLogs("a.test")
		w.awaitClosedLogs()
	}
	if denied, _ := w.Try("cat /var/log/" + w.unit + "/error.log* | grep -a 'Permission denied'"); denied != "" {
		w.t.Errorf("the server could not open its new logs:\n%s", denied)
	}
}

func testRefusedReload(w webHost) {
	w.Listen("127.0.0.1:8099")
	w.WriteFile("/etc/"+w.unit+"/yakgate-include/refused.test.conf", w.pick("listen 127.0.0.1:8099;\n", "CustomLog /var/www common\n"))
	job := w.attempt("SITE_CREATE", webserver.Args{"domain": "refused.test"})
	for _, want := range []string{w.pick("bind() to 127.0.0.1:8099 failed", "could not open transfer log file /var/www"), "everything was put back"} {
		if !strings.Contains(job.GetError().GetMessage(), want) {
			w.t.Errorf("the job ended as %s with %v; want %q", job.GetState(), job.GetError(), want)
		}
	}
	w.Run("systemctl is-active " + w.unit + "; ! ls /etc/" + w.unit + "/sites-enabled/*refused.test*")
	w.sees("127.0.0.1:443", "a.test", "/", "a.test is ready")
}

// serveEcho answers each WebSocket message with itself, and any other request with the size of its body.
func serveEcho(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Upgrade") == "" {
		size, _ := io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, size)
		return
	}
	socket, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	conn := websocket.NetConn(r.Context(), socket, websocket.MessageText)
	defer conn.Close()
	_, _ = io.Copy(conn, conn)
}

// createEchoSite makes echo.test a proxy for serveEcho, until the test ends.
func (w webHost) createEchoSite() {
	upstream := &http.Server{Handler: http.HandlerFunc(serveEcho)}
	listener := w.Listen("127.0.0.1:8098")
	go func() { _ = upstream.Serve(listener) }()
	w.t.Cleanup(func() { _ = upstream.Close() })
	w.job("SITE_CREATE", webserver.Args{"domain": "echo.test", "proxy_to": "127.0.0.1:8098"})
}

// openSocket opens a WebSocket, and returns a function that checks that it still works.
func (w webHost) openSocket(url string) (check func(), closeNow func() error) {
	w.t.Helper()
	socket, _, err := websocket.Dial(w.t.Context(), url, &websocket.DialOptions{HTTPClient: w.visitor(w.roots)}) //nolint:bodyclose // Dial closes it.
	if err != nil {
		w.t.Fatal(err)
	}
	w.t.Cleanup(func() { _ = socket.CloseNow() })
	return func() {
		ctx, cancel := context.WithTimeout(w.t.Context(), jobLimit)
		defer cancel()
		_ = socket.Write(ctx, websocket.MessageText, []byte("still here"))
		if _, got, err := socket.Read(ctx); string(got) != "still here" {
			w.t.Errorf("%s answered %q, %v", url, got, err)
		}
	}, socket.CloseNow
}

// transferPiece is how much a slow transfer moves between two changes. A transfer is far larger than the kernel's buffers.
const transferPiece, transferBytes = 1 << 20, 64 << 20

// startDownload returns a function that reads a piece of a large file, or else all the rest.
func (w webHost) startDownload(url string) (advance func(last bool)) {
	w.t.Helper()
	response, err := w.visitor(w.roots).Get(url) //nolint:bodyclose // The cleanup closes it.
	if err != nil {
		w.t.Fatal(err)
	}
	w.t.Cleanup(func() { _ = response.Body.Close() })
	left := int64(transferBytes)
	return func(last bool) {
		size := int64(transferPiece)
		if last {
			size = left
		}
		left -= size
		if _, err := io.CopyN(io.Discard, response.Body, size); err != nil {
			w.t.Errorf("downloading %s over %s: %v", url, response.Proto, err)
		}
	}
}

// startUpload returns a function that sends a piece of a request's body, or else the last piece.
func (w webHost) startUpload(url string, pieces int) (advance func(last bool)) {
	body, sender := io.Pipe()
	w.t.Cleanup(func() { _ = sender.Close() })
	request, err := http.NewRequestWithContext(w.t.Context(), http.MethodPost, url, body)
	if err != nil {
		w.t.Fatal(err)
	}
	request.ContentLength = int64(pieces * transferPiece)
	client, answer := w.visitor(w.roots), make(chan string, 1)
	go func() { answer <- answerTo(client, request) }()
	return func(last bool) {
		_, _ = sender.Write(make([]byte, transferPiece)) // A failure shows in the answer.
		if !last {
			return
		}
		_ = sender.Close()
		if got := <-answer; got != fmt.Sprint("200 ", request.ContentLength) {
			w.t.Errorf("uploading to %s: %.200s", url, got)
		}
	}
}

func answerTo(client *http.Client, request *http.Request) string {
	response, err := client.Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprintf("%d %s", response.StatusCode, bytes.TrimSpace(text))
}

// startLoad requests a URL over connections that are kept alive, until stop is called.
func (w webHost) startLoad(url, want string) (stop func()) {
	ctx, cancel := context.WithCancel(w.t.Context())
	client := w.visitor(w.roots)
	var load sync.WaitGroup
	load.Go(func() {
		for n := 1; backoff.Sleep(ctx, 10*time.Millisecond) == nil; n++ {
			request, _ := http.NewRequestWithContext(context.WithoutCancel(ctx), http.MethodGet, url, nil)
			if got := answerTo(client, request); !strings.Contains(got, want) {
				w.t.Errorf("request %d for %s: %.200s", n, url, got)
				return
			}
		}
	})
	return func() {
		cancel()
		load.Wait()
	}
}

func testRequestsDuringChanges(w webHost) {
	w.createEchoSite()
	w.secure("echo.test")
	w.Run(fmt.Sprintf("truncate -s %d /var/www/sites/a.test/public/large.bin", transferBytes))
	pair := webserver.NewKeyPair(w.t, "c.test")
	changes := []func(){
		func() { w.create("c.test") },
		func() { w.job("SSL_APPLY", pair.Apply("c.test")) },
		func() {
			w.job("SITE_CREATE", webserver.Args{"domain": "c.test", "basic_auth": []webserver.Args{{"user": "ann", "password": "secret"}}})
		},
		func() { w.job("SITE_DELETE", webserver.Args{"domain": "c.test", "purge": true}) },
	}

	var transfers []func(last bool)
	for _, scheme := range []string{"http", "https"} {
		checkSocket, _ := w.openSocket(scheme + "://echo.test/")
		transfers = append(transfers, func(bool) { checkSocket() },
			w.startDownload(scheme+"://a.test/large.bin"), w.startUpload(scheme+"://echo.test/", len(changes)+1))
		defer w.startLoad(scheme+"://a.test/", "a.test is ready")()
	}
	for _, change := range changes {
		for _, advance := range transfers {
			advance(false)
		}
		change()
	}
	for _, advance := range transfers {
		advance(true)
	}
}

// testOldWorkers holds one WebSocket in each generation of workers, for more reloads than Apache has processes.
func testOldWorkers(w webHost) {
	if w.unit == "nginx" {
		w.t.Skip("nginx has no limit on old workers")
	}
	w.createEchoSite()
	// Apache was first started without the agent's limits, as on every host that gets its first site.
	w.Run(`limits=$(echo /etc/apache2/sites-enabled/*yakgate-limits.conf)
		mv $limits /root/limits; systemctl restart apache2; cp /root/limits $limits; touch --date "1 second" $limits`)
	hold := func(generations int) (closeAll func()) {
		var closers []func() error
		for range generations {
			_, closeNow := w.openSocket("ws://echo.test/")
			closers = append(closers, closeNow)
			old := w.Run("pgrep --delimiter '|' --parent $(cat /run/apache2/apache2.pid)")
			w.Run("systemctl kill --kill-whom main --signal USR1 apache2") // This reloads without a job's three tests.
			// The next WebSocket must go to a new process.
			w.Await("! ss --listening --tcp --processes | grep -E 'pid=(" + old + "),'")
		}
		return func() {
			for _, closeNow := range closers {
				_ = closeNow()
			}
		}
	}
	closeAll := hold(13)
	if e := w.attempt("SITE_CREATE", webserver.Args{"domain": "c.test"}).GetError(); !e.GetRetryable() || !strings.Contains(e.GetMessage(), "SERVICE_RESTART") {
		w.t.Errorf("a change with few free processes gave %v", e)
	}
	closeAll()
	w.job("SERVICE_RESTART", webserver.Args{"service": "apache"})
	hold(17)
	w.create("c.test")
	w.sees("127.0.0.1:80", "a.test", "/", "a.test is ready")
}

func testOperatorsAddresses(w webHost) {
	w.secure("b.test")
	hosts := []string{"127.0.0.2", "[::1]"}
	w.writeOwnSite(hosts...)
	w.Run("systemctl reload " + w.unit)
	w.Await("curl --silent --header 'Host: a.test' http://127.0.0.2/ | grep operator")

	// A change of one site brings back all of them.
	if !w.create("a.test").GetResult().GetChanged() {
		w.t.Error("the repeat changed nothing")
	}
	for _, port := range []string{":80", ":443"} {
		for _, host := range hosts {
			w.sees(host+port, "stranger.test", "/", "the operator's site")
			w.sees(host+port, "own.test", "/", "the operator's site")
		}
		for _, host := range append(hosts, "127.0.0.1", "127.0.0.3") {
			w.sees(host+port, "a.test", "/", "a.test is ready")
			w.sees(host+port, "b.test", "/", "b.test is ready")
		}
	}

	// Once the operator's site is gone, its address gets the default server again.
	w.Run("rm /etc/" + w.unit + "/sites-enabled/own.conf")
	w.create("a.test")
	if got, want := w.visit("127.0.0.2:80", "stranger.test", "/"), w.visit("127.0.0.1:80", "stranger.test", "/"); got != want {
		w.t.Errorf("an unknown name gets %.200q", got)
	}
}

// testNoWildcardAddress changes sites where no reload could open or close the wildcard address.
func testNoWildcardAddress(w webHost) {
	if w.unit == "apache2" {
		w.t.Skip("Apache's sockets do not depend on its virtual hosts")
	}
	w.Run("rm /etc/nginx/sites-enabled/default")
	w.writeOwnSite("127.0.0.2")
	for _, domain := range []string{"a.test", "b.test", "echo.test"} {
		w.job("SITE_DELETE", webserver.Args{"domain": domain})
	}
	w.Run("rm -f /etc/nginx/sites-enabled/zz-yakgate-*; systemctl restart nginx; ip address add 192.0.2.7/32 dev lo")
	main := mainPID(w.Host, "nginx")
	if summary := w.create("a.test").GetResult().GetSummary(); !strings.Contains(summary, "does not answer at 192.0.2.7:80") {
		w.t.Errorf("the summary is %q", summary)
	}
	w.secure("a.test")
	for _, address := range []string{"127.0.0.1:80", "127.0.0.2:80", "127.0.0.1:443", "127.0.0.2:443", "[::1]:443"} {
		w.sees(address, "a.test", "/", "a.test is ready")
	}
	if w.create("a.test").GetResult().GetChanged() || mainPID(w.Host, "nginx") != main {
		w.t.Error("a repeat changed something, or nginx was restarted")
	}
}

func testVirtualHostsWithoutPort(w webHost) {
	if w.unit == "nginx" {
		w.t.Skip("each of nginx's addresses has a port")
	}
	w.WriteFile("/var/www/own/index.html", "the operator's site")
	w.Run("a2dissite 000-default")
	w.WriteFile("/etc/apache2/sites-enabled/own.conf", "<VirtualHost * 127.0.0.2>\nServerName own.test\nDocumentRoot /var/www/own\n</VirtualHost>\n")
	w.create("a.test")
	for _, host := range []string{"127.0.0.1", "127.0.0.2"} {
		w.sees(host+":80", "own.test", "/", "the operator's site")
		w.sees(host+":80", "a.test", "/", "a.test is ready")
		w.sees(host+":443", "a.test", "/", "a.test is ready")
	}
}
