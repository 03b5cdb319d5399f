package service

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
)

// server is a real server in a folder of its own, which the commands start.
type server struct {
	t               *testing.T
	name, dir, addr string
	set             *Set
}

func newServer(t *testing.T, name, program string) *server {
	binary := testbed.Program(t, program)
	t.Parallel()
	dir, err := os.MkdirTemp("", name) // A socket's path must be short.
	must(t, err)
	must(t, os.Chmod(dir, 0o755))
	s := &server{t: t, name: name, dir: dir, addr: testbed.FreeAddr(t)}
	s.set = NewSet(Config{name: {Binary: binary, ConfigFile: dir + "/main.conf"}})
	t.Cleanup(func() {
		if service, err := s.set.Get(name); err == nil && service.pid() != 0 {
			must(t, service.Stop(context.Background()))
		}
		os.RemoveAll(dir)
	})
	return s
}

// configure fills in DIR, ADDR and PORT, and writes the configuration.
func (s *server) configure(text string) {
	_, port, _ := net.SplitHostPort(s.addr)
	write(s.t, s.dir+"/main.conf", strings.NewReplacer("DIR", s.dir, "ADDR", s.addr, "PORT", port).Replace(text))
}

func (s *server) do(commandType string, changed bool, steps ...string) {
	s.t.Helper()
	result, job, err := run(s.t, s.set, commandType, s.name, false)
	if err != nil || result.Changed != changed || !slices.Equal(job.Steps(), steps) {
		s.t.Fatalf("%s: got %+v, steps %q, %v", commandType, result, job.Steps(), err)
	}
}

func (s *server) refuses(commandType, says string) {
	s.t.Helper()
	pid := s.pid()
	if result, _, err := run(s.t, s.set, commandType, s.name, false); err == nil || !strings.Contains(err.Error(), says) || result.Changed || s.pid() != pid {
		s.t.Fatalf("%s: want %q, got %+v, %v; the process was %d and is %d", commandType, says, result, err, pid, s.pid())
	}
}

func (s *server) pid() int {
	service, err := s.set.Get(s.name)
	must(s.t, err)
	return service.pid()
}

func (s *server) awaitListening() {
	s.t.Helper()
	testbed.Eventually(s.t, s.name+" to listen", s.listens)
}

func (s *server) listens() bool {
	conn, err := net.Dial("tcp", s.addr)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

func (s *server) awaitPage(want string) {
	s.t.Helper()
	client := &http.Client{Timeout: testbed.Timeout, Transport: &http.Transport{DisableKeepAlives: true}}
	testbed.Eventually(s.t, "the page "+want, func() bool {
		response, err := client.Get("http://" + s.addr)
		if err != nil {
			return false
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return string(body) == want
	})
}

// restartsAndStops takes a running server through the rest of its life.
func (s *server) restartsAndStops(restartSteps ...string) {
	s.t.Helper()
	s.do(commandspec.ServiceStart, false)
	before := s.pid()
	s.do(commandspec.ServiceRestart, true, restartSteps...)
	if s.awaitListening(); s.pid() == before {
		s.t.Error("a restart kept the process")
	}
	s.do(commandspec.ServiceStop, true, "stop")
	if s.listens() {
		s.t.Error("it listens after a stop")
	}
	s.do(commandspec.ServiceStop, false)
}

const nginxConfig = `pid DIR/pid; error_log DIR/error.log; events {}
http {
	access_log off;
	client_body_temp_path DIR/t; proxy_temp_path DIR/t; fastcgi_temp_path DIR/t; uwsgi_temp_path DIR/t; scgi_temp_path DIR/t;
	server { listen ADDR; return 200 "%s"; }
}
`

const apacheConfig = `ServerRoot DIR
ServerName localhost
PidFile "DIR/pid"
ErrorLog DIR/error.log
DefaultRuntimeDir DIR
LoadModule mpm_event_module /usr/lib/apache2/modules/mod_mpm_event.so
LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
User nobody
Group nogroup
Listen ADDR
DocumentRoot DIR
ErrorDocument 404 "%s"
`

func TestAWebServerLoadsAGoodConfigurationAndNeverABadOne(t *testing.T) {
	for _, c := range []struct{ name, program, config string }{{Nginx, "nginx", nginxConfig}, {Apache, "apache2", apacheConfig}} {
		t.Run(c.name, func(t *testing.T) {
			s := newServer(t, c.name, c.program)
			s.configure(fmt.Sprintf(c.config, "one"))
			s.refuses(commandspec.ServiceReload, "is not running")
			s.do(commandspec.ServiceStart, true, "test", "start")
			s.awaitPage("one")
			if state := s.set.States(t.Context())[c.name]; state != Running {
				t.Errorf("the state is %v", state)
			}

			s.configure(fmt.Sprintf(c.config, "two") + "nonsense on;\n")
			s.refuses(commandspec.ServiceReload, "nonsense")
			s.refuses(commandspec.ServiceRestart, "fails its test")
			s.awaitPage("one")

			s.configure(fmt.Sprintf(c.config, "two"))
			before := s.pid()
			s.do(commandspec.ServiceReload, true, "test", "reload")
			if s.awaitPage("two"); s.pid() != before {
				t.Error("a reload restarted it")
			}
			s.restartsAndStops("test", "stop", "start")
		})
	}
}

func TestAConfigurationThatPassesItsTestAndIsThenRefusedIsAFailure(t *testing.T) {
	s := newServer(t, Nginx, "nginx")
	s.configure(fmt.Sprintf(nginxConfig, "one"))
	s.do(commandspec.ServiceStart, true, "test", "start")
	s.awaitPage("one")
	taken, err := net.Listen("tcp", testbed.FreeAddr(t))
	must(t, err)
	defer taken.Close()
	s.configure(strings.Replace(fmt.Sprintf(nginxConfig, "two"), "ADDR", taken.Addr().String(), 1))
	impatient := s.set.config[Nginx]
	impatient.Wait = 500 * time.Millisecond
	if _, _, err := run(t, NewSet(Config{Nginx: impatient}), commandspec.ServiceReload, Nginx, false); !fault.Is(err, fault.ExecutionFailed) || !strings.Contains(err.Error(), "no sign") {
		t.Errorf("got %v", err)
	}
	s.awaitPage("one")
	s.do(commandspec.ServiceStop, true, "stop")
	s.refuses(commandspec.ServiceStart, "Address already in use")
}

func TestPHPFPMReloadsItsPools(t *testing.T) {
	const config = "[global]\npid = DIR/pid\nerror_log = DIR/error.log\n[www]\nuser = nobody\ngroup = nogroup\nlisten = ADDR\npm = ondemand\npm.max_children = 1\n"
	// Debian puts the version in the program's name.
	s := newServer(t, PHPFPM, filepath.Base(cmp.Or(NewSet(nil).find(phpKind(PHPFPM).binaries...), "php-fpm")))
	s.configure(config)
	s.do(commandspec.ServiceStart, true, "test", "start")
	s.awaitListening()
	s.configure(config + "nonsense = on\n")
	s.refuses(commandspec.ServiceReload, "nonsense")
	s.addr = testbed.FreeAddr(t)
	s.configure(config)
	s.do(commandspec.ServiceReload, true, "test", "reload")
	s.awaitListening()
	s.restartsAndStops("test", "stop", "start")
}

func TestRedisSaysThatItCannotReloadAndIsSeenToCrash(t *testing.T) {
	const config = "bind 127.0.0.1\nport PORT\ndir DIR\npidfile DIR/pid\nsave \"\"\n"
	s := newServer(t, Redis, "redis-server")
	s.configure(config + "nonsense on\n")
	s.refuses(commandspec.ServiceStart, "nonsense")
	s.configure(config)
	s.do(commandspec.ServiceStart, true, "start")
	s.refuses(commandspec.ServiceReload, "cannot reload")
	pid := s.pid()
	if pid == 0 {
		t.Fatal("there is no process")
	}
	must(t, syscall.Kill(pid, syscall.SIGKILL))
	testbed.Eventually(t, "the crash to show", func() bool { return s.set.States(t.Context())[Redis] == Stopped })
	s.do(commandspec.ServiceRestart, true, "start")
	s.restartsAndStops("stop", "start")
}

func TestMariaDBIsTestedBeforeItIsRestarted(t *testing.T) {
	const config = "[mysqld]\nuser = root\ndatadir = DIR/data\nsocket = DIR/socket\npid-file = DIR/pid\nbind-address = 127.0.0.1\nport = PORT\n" +
		"innodb_log_file_size = 4M\ninnodb_buffer_pool_size = 8M\n"
	s := newServer(t, MySQL, "mariadbd")
	s.configure(config)
	if out, err := exec.Command(testbed.Program(t, "mariadb-install-db"), "--defaults-file="+s.dir+"/main.conf", "--skip-test-db").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	s.do(commandspec.ServiceStart, true, "test", "start")
	s.awaitListening()
	conn, err := net.Dial("tcp", s.addr)
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(testbed.Timeout)))
	if greeting, err := bufio.NewReader(conn).ReadString('B'); !strings.Contains(greeting, "MariaDB") {
		t.Errorf("it said %q, %v", greeting, err)
	}
	conn.Close()
	s.refuses(commandspec.ServiceReload, "cannot reload")
	s.configure(config + "nonsense = on\n")
	s.refuses(commandspec.ServiceRestart, "nonsense")
	s.configure(config + "innodb_flush_method = fast\n")
	s.refuses(commandspec.ServiceRestart, "fails its test")
	s.refusesMistypedValues(config)
	s.configure(config + "default_storage_engine = myisam\n")
	s.restartsAndStops("test", "stop", "start")
}

func TestATypoLeavesOraclesMySQLUp(t *testing.T) {
	const config = "[mysqld]\nuser = root\ndatadir = DIR/data\nsocket = DIR/socket\npid-file = DIR/pid\nbind-address = 127.0.0.1\nport = PORT\n" +
		"log-error = DIR/error.log\nmysqlx = 0\nperformance_schema = 0\ninnodb_redo_log_capacity = 8M\ninnodb_buffer_pool_size = 16M\n"
	const program = "mysql/bin/mysqld"
	s := newServer(t, MySQL, program)
	s.configure(config)
	if out, err := exec.Command(testbed.Program(t, program), "--defaults-file="+s.dir+"/main.conf", "--initialize-insecure").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	s.do(commandspec.ServiceStart, true, "test", "start")
	s.awaitListening()
	for setting, says := range map[string]string{"max_conections = 5": "max_conections", "innodb_flush_method = fast": "fast"} {
		s.configure(config + setting + "\n")
		s.refuses(commandspec.ServiceRestart, says)
	}
	s.refusesMistypedValues(config)
	s.configure(config)
	s.restartsAndStops("test", "stop", "start")
}

// refusesMistypedValues tries values that pass MySQL's own test, and would keep it from starting again.
func (s *server) refusesMistypedValues(config string) {
	s.t.Helper()
	for setting, says := range map[string]string{
		"datadir = DIR/dat a":            "/dat a/ does not exist",
		"default_storage_engine = InoDB": `did you mean "InnoDB"`,
		"bind-address = 127.0.0.1.1":     "127.0.0.1.1 is not an IP address",
	} {
		s.configure(config + setting + "\n")
		s.refuses(commandspec.ServiceRestart, says)
	}
}
