//go:build unix

// Package webserver starts real nginx, Apache, PHP-FPM and Pebble for tests, on
// loopback and in folders of their own, and gives the agent's settings for them.
package webserver

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/test/testbed"
)

// The names of the web servers in an agent's settings.
const (
	nginx  = "nginx"
	apache = "apache"
)

// Server is a running web server that has no site of its own.
type Server struct {
	// Name is "nginx" or "apache".
	Name string
	// Dir holds everything: etc, log, run and sites.
	Dir string
	// MainFile includes the *.conf files of IncludeDir.
	MainFile, IncludeDir string
	// Services and Sites are the agent's settings. Add to them before use.
	Services commands.Services
	Sites    commands.Sites
	Process  *testbed.Process
}

// Each runs a test on nginx and on Apache, in parallel.
func Each(t *testing.T, test func(t *testing.T, s *Server)) {
	t.Helper()
	for _, name := range []string{nginx, apache} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, Start(t, name))
		})
	}
}

// Start runs "nginx" or "apache", laid out as on Debian. Apache has the modules
// that Debian enables and that matter here, so none for TLS or proxying.
func Start(t testing.TB, name string) *Server {
	t.Helper()
	return start(t, name, "etc/"+name+".conf", "etc/sites-enabled")
}

// StartAsRedHat is Start with Red Hat's folders. Apache loads mod_ssl itself.
func StartAsRedHat(t testing.TB, name string) *Server {
	t.Helper()
	if name == apache {
		return start(t, name, "etc/conf/httpd.conf", "etc/conf.d")
	}
	return start(t, name, "etc/nginx.conf", "etc/conf.d")
}

func start(t testing.TB, name, mainFile, includeDir string) *Server {
	t.Helper()
	binary := testbed.Program(t, map[string]string{nginx: "nginx", apache: "apache2"}[name])
	dir := publicDir(t)
	s := &Server{Name: name, Dir: dir, MainFile: filepath.Join(dir, mainFile), IncludeDir: filepath.Join(dir, includeDir)}
	s.Sites = commands.Sites{
		WebServer: name, SitesDir: filepath.Join(dir, "sites"), LogDir: filepath.Join(dir, "log"),
		Address: "127.0.0.1", HTTPPort: testbed.FreePort(t), HTTPSPort: testbed.FreePort(t),
		// Nothing listens there, so no name resolves.
		Resolvers: []string{testbed.FreeAddr(t)},
		PHPPools:  map[string]string{"stopped": filepath.Join(dir, "run", "stopped.sock")},
	}
	pidFile := filepath.Join(dir, "run", "pid")
	s.Services = commands.Services{name: {Binary: binary, ConfigFile: s.MainFile, PIDFile: pidFile}}
	for _, sub := range []string{filepath.Dir(mainFile), includeDir, "run", "log", "empty"} {
		check(t, os.MkdirAll(filepath.Join(dir, sub), 0o755)) //nolint:gosec // The workers are another user.
	}
	t.Cleanup(func() { s.stopReplacement(t, pidFile) })
	if name == nginx {
		s.writeNginx(t)
		s.Process = testbed.Start(t, binary, "-c", s.MainFile, "-g", "daemon off;")
	} else {
		s.writeApache(t, filepath.Join(filepath.Dir(binary), "..", "lib", "apache2", "modules"))
		s.Process = testbed.Start(t, binary, "-f", s.MainFile, "-D", "FOREGROUND")
	}
	s.Process.Await(name+" to answer", func() bool {
		_, _, err := s.Fetch(t.Context(), "http://unknown.invalid/", nil)
		_, noPID := os.Stat(pidFile)
		return err == nil && noPID == nil
	})
	return s
}

// stopReplacement stops a server that the agent started to replace the test's own.
func (s *Server) stopReplacement(t testing.TB, pidFile string) {
	text, _ := os.ReadFile(pidFile)
	pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	replaced := pid > 1 && s.Process != nil && pid != s.Process.Pid()
	if replaced && syscall.Kill(pid, syscall.SIGTERM) == nil {
		testbed.Eventually(t, s.Name+" to stop", func() bool {
			_, err := os.Stat(pidFile)
			return err != nil
		})
	}
}

// publicDir can be entered by a server's workers, and is short enough for sockets.
func publicDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "web")
	check(t, err)
	t.Cleanup(func() {
		if log, _ := os.ReadFile(filepath.Join(dir, "run", "error.log")); t.Failed() {
			t.Logf("error log:\n%s", log[max(0, len(log)-4096):])
		}
		_ = os.RemoveAll(dir)
	})
	check(t, os.Chmod(dir, 0o755)) //nolint:gosec // The workers are another user.
	return dir
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// WriteFile writes a file that the workers can read, and the folders above it.
func WriteFile(t testing.TB, path, text string) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))  //nolint:gosec // The workers are another user.
	check(t, os.WriteFile(path, []byte(text), 0o644)) //nolint:gosec // The workers are another user.
}

func (s *Server) writeNginx(t testing.TB) {
	WriteFile(t, filepath.Join(s.Dir, "etc", "fastcgi_params"),
		"fastcgi_param REQUEST_METHOD $request_method;\nfastcgi_param REQUEST_URI $request_uri;\nfastcgi_param QUERY_STRING $query_string;\n")
	WriteFile(t, s.MainFile, fmt.Sprintf(`worker_processes 1;
pid %[1]s/run/pid;
error_log %[1]s/run/error.log;
events { worker_connections 256; }
http {
    access_log off;
    client_body_temp_path %[1]s/run/body;
    proxy_temp_path %[1]s/run/proxy;
    fastcgi_temp_path %[1]s/run/fastcgi;
    uwsgi_temp_path %[1]s/run/uwsgi;
    scgi_temp_path %[1]s/run/scgi;
    include %[2]s/*.conf;
    server { listen %[3]s; server_name _; root %[1]s/empty; return 404; }
}
`, s.Dir, s.IncludeDir, s.HTTPAddr()))
}

func (s *Server) writeApache(t testing.TB, modules string) {
	var load string
	for _, module := range []string{"mpm_event", "authz_core", "alias", "dir"} {
		load += fmt.Sprintf("LoadModule %s_module %s/mod_%[1]s.so\n", module, modules)
	}
	if filepath.Base(s.MainFile) == "httpd.conf" {
		check(t, os.Symlink(modules, filepath.Join(s.Dir, "etc", "modules")))
		load += "LoadModule ssl_module modules/mod_ssl.so\nListen " + s.HTTPSAddr() + " https\n"
	}
	if os.Geteuid() == 0 {
		load += "User #65534\nGroup #65534\n"
	}
	WriteFile(t, s.MainFile, fmt.Sprintf(`ServerRoot %[1]s/etc
ServerName localhost
DefaultRuntimeDir %[1]s/run
PidFile %[1]s/run/pid
ErrorLog %[1]s/run/error.log
%[2]sStartServers 1
ThreadsPerChild 8
MinSpareThreads 1
ServerLimit 64
MaxRequestWorkers 64
Listen %[3]s
DocumentRoot %[1]s/empty
<Directory />
    Options FollowSymLinks
    AllowOverride None
    Require all denied
</Directory>
<Directory %[1]s>
    Options Indexes FollowSymLinks
    Require all granted
</Directory>
IncludeOptional %[4]s/*.conf
`, s.Dir, load, s.HTTPAddr(), filepath.Base(s.IncludeDir)))
}

// HTTPAddr is where the server takes plain HTTP.
func (s *Server) HTTPAddr() string { return "127.0.0.1:" + strconv.Itoa(s.Sites.HTTPPort) }

// HTTPSAddr is where it takes TLS.
func (s *Server) HTTPSAddr() string { return "127.0.0.1:" + strconv.Itoa(s.Sites.HTTPSPort) }

// StartPHP runs PHP-FPM, and makes it the agent's default pool.
func (s *Server) StartPHP(t testing.TB) {
	t.Helper()
	name := "php-fpm"
	if versioned, _ := filepath.Glob("/usr/sbin/php-fpm[0-9]*"); len(versioned) > 0 {
		name = filepath.Base(versioned[len(versioned)-1])
	}
	binary := testbed.Program(t, name)
	run := filepath.Join(s.Dir, "run")
	config, socket, pidFile := filepath.Join(run, "php-fpm.conf"), filepath.Join(run, "php.sock"), filepath.Join(run, "php.pid")
	WriteFile(t, config, fmt.Sprintf("[global]\npid = %s\nerror_log = %s/php.log\n[www]\nuser = 65534\ngroup = 65534\nlisten = %s\nlisten.mode = 0666\npm = static\npm.max_children = 1\n",
		pidFile, run, socket))
	testbed.Start(t, binary, "-n", "-F", "-y", config).Await("PHP-FPM's socket", func() bool {
		_, err := os.Stat(socket)
		return err == nil
	})
	s.Sites.PHPPools["default"] = socket
	s.Services["php-fpm"] = commands.Service{Binary: binary, ConfigFile: config, PIDFile: pidFile}
}

// Fetch gets a URL from this server, whatever its host, on a new connection. An
// https URL is verified against roots.
func (s *Server) Fetch(ctx context.Context, url string, roots *x509.CertPool) (status int, body string, err error) {
	address := s.HTTPAddr()
	if strings.HasPrefix(url, "https:") {
		address = s.HTTPSAddr()
	}
	return fetch(ctx, &http.Transport{
		DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, address)
		},
	}, url)
}

func fetch(ctx context.Context, transport *http.Transport, url string) (int, string, error) {
	ctx, cancel := context.WithTimeout(ctx, testbed.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return 0, "", err
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return response.StatusCode, string(body), err
}

// Poll fetches a URL again and again until the test ends or stop is called, and
// fails the test at the first answer that is not 200 with want in its body.
func (s *Server) Poll(t testing.TB, url, want string) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var poller sync.WaitGroup
	poller.Go(func() {
		for n := 1; ; n++ {
			status, body, err := s.Fetch(context.WithoutCancel(ctx), url, nil)
			if err != nil || status != http.StatusOK || !strings.Contains(body, want) {
				t.Errorf("request %d for %s: status %d, body %q, error %v", n, url, status, body, err)
				return
			}
			if backoff.Sleep(ctx, 10*time.Millisecond) != nil {
				return
			}
		}
	})
	stop = func() {
		cancel()
		poller.Wait()
	}
	t.Cleanup(stop)
	return stop
}
