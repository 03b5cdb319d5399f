package service

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, path, text string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(text), 0o755))
}

func run(t *testing.T, set *Set, commandType, name string, dryRun bool) (command.Result, *commandtest.Job, error) {
	job := new(commandtest.Job)
	result, err := job.Run(t.Context(), commandtest.Find(t, set.Commands(), commandType), fmt.Sprintf(`{"service":%q,"dry_run":%v}`, name, dryRun))
	return result, job, err
}

// pretendHost is a folder laid out like a host. Each file is a program that
// records how it was called.
func pretendHost(t *testing.T, config Config, files ...string) (set *Set, calls func() string) {
	root := t.TempDir()
	for _, file := range files {
		write(t, root+file, "#!/bin/sh\necho \"$0 $*\" >>"+root+"/calls\n")
	}
	return &Set{config: config, root: root}, func() string {
		text, _ := os.ReadFile(root + "/calls")
		return strings.ReplaceAll(string(text), root, "")
	}
}

func TestEachLayoutIsTestedAndReloadedInItsOwnWay(t *testing.T) {
	for _, c := range []struct{ name, files, unit, test string }{
		{"nginx", "/usr/sbin/nginx /etc/nginx/nginx.conf", "nginx", "/usr/sbin/nginx -c /etc/nginx/nginx.conf -t -q"},
		{"apache", "/usr/sbin/apache2 /usr/sbin/apache2ctl /etc/apache2/apache2.conf", "apache2", "/usr/sbin/apache2ctl -f /etc/apache2/apache2.conf -t"},
		{"httpd", "/usr/sbin/httpd /etc/httpd/conf/httpd.conf", "httpd", "/usr/sbin/httpd -f /etc/httpd/conf/httpd.conf -t"},
		{"php-fpm", "/usr/sbin/php-fpm /etc/php-fpm.conf", "php-fpm", "/usr/sbin/php-fpm -y /etc/php-fpm.conf -t"},
		{
			"php-fpm", "/usr/sbin/php-fpm7.4 /usr/sbin/php-fpm8.2 /etc/php/8.2/fpm/php-fpm.conf /etc/php/8.3/fpm/php-fpm.conf",
			"php8.2-fpm", "/usr/sbin/php-fpm8.2 -y /etc/php/8.2/fpm/php-fpm.conf -t",
		},
		{"php7.4-fpm", "/usr/sbin/php-fpm7.4 /usr/sbin/php-fpm8.2 /etc/php/7.4/fpm/php-fpm.conf", "php7.4-fpm", "/usr/sbin/php-fpm7.4 -y /etc/php/7.4/fpm/php-fpm.conf -t"},
		{"docker", "/usr/bin/dockerd", "docker", "/usr/bin/dockerd --validate"},
		{"OpenLiteSpeed", "/usr/local/lsws/bin/openlitespeed", "lshttpd", "/usr/local/lsws/bin/openlitespeed -t"},
	} {
		set, calls := pretendHost(t, nil, append(strings.Fields(c.files), "/run/systemd/system/x", "/usr/bin/systemctl", "/usr/lib/systemd/system/"+c.unit+".service")...)
		_, _, err := run(t, set, commandspec.ServiceReload, c.name, false)
		test, reload := strings.Index(calls(), c.test+"\n"), strings.Index(calls(), "systemctl reload --no-ask-password -- "+c.unit+"\n")
		if err != nil || test < 0 || reload < test {
			t.Errorf("%s: %v, after:\n%s", c.name, err, calls())
		}
	}
}

func TestAnInstanceOfOnesOwnNeverBorrowsTheDistributionsControls(t *testing.T) {
	config := Config{Nginx: {ConfigFile: t.TempDir() + "/nginx.conf"}}
	set, calls := pretendHost(t, config, "/usr/sbin/nginx", "/etc/init.d/nginx", "/run/systemd/system/x", "/usr/bin/systemctl", "/lib/systemd/system/nginx.service")
	for _, commandType := range []string{commandspec.ServiceReload, commandspec.ServiceStop, commandspec.ServiceStart} {
		if _, _, err := run(t, set, commandType, Nginx, false); err == nil || !strings.Contains(err.Error(), "set pid_file") {
			t.Errorf("%s: %v", commandType, err)
		}
	}
	if strings.Contains(calls(), "systemctl") || strings.Contains(calls(), "init.d") {
		t.Errorf("it called:\n%s", calls())
	}
}

func TestWithoutSystemdTheInitScriptStartsAService(t *testing.T) {
	set, calls := pretendHost(t, nil, "/usr/bin/redis-server", "/usr/bin/systemctl", "/lib/systemd/system/redis-server.service")
	write(t, set.root+"/etc/init.d/redis-server", "#!/bin/sh\necho cannot $1 today; exit 1")
	if _, _, err := run(t, set, commandspec.ServiceStart, Redis, false); err == nil || !strings.Contains(err.Error(), "cannot start today") || calls() != "" {
		t.Errorf("got %v, after %q", err, calls())
	}
}

func TestAnOldDockerHasItsFileCheckedAsJSON(t *testing.T) {
	set, _ := pretendHost(t, nil)
	write(t, set.root+"/usr/bin/dockerd", "#!/bin/sh\necho 'unknown flag: --validate' >&2; exit 125")
	for text, good := range map[string]bool{`{"debug": true}`: true, `{"debug": true,}`: false} {
		write(t, set.root+"/etc/docker/daemon.json", text)
		docker, err := set.Get(Docker)
		must(t, err)
		if err := docker.Test(t.Context()); (err == nil) != good {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestOpenLiteSpeedsWarningsAreShownAndItsErrorsFail(t *testing.T) {
	const warning, failure = "2027-01-02 10:00:00 [WARN] [71] uid is low", "2027-01-02 10:00:00 [ERROR] [71] no such path"
	for _, c := range []struct {
		prints   string
		exitCode int
		passes   bool
	}{
		{"", 0, true},
		{warning, 1, true},
		{warning + "\n" + failure, 2, false},
		{warning + "\n" + failure, 1, false},
		{failure + strings.Repeat("\n"+warning, 100), 2, false},
		{"Cannot determine the home of the server", 1, false},
	} {
		set, calls := pretendHost(t, nil, "/run/systemd/system/x", "/usr/bin/systemctl", "/lib/systemd/system/lshttpd.service")
		write(t, set.root+"/usr/local/lsws/bin/openlitespeed", fmt.Sprintf("#!/bin/sh\necho '%s'; exit %d", c.prints, c.exitCode))
		_, job, err := run(t, set, commandspec.ServiceReload, OLS, false)
		_, shown := job.Output()
		if (err == nil) != c.passes || strings.Contains(calls(), "reload") != c.passes || c.passes && !strings.Contains(shown, c.prints) {
			t.Errorf("%.60q with exit code %d gave %v and the output %q", c.prints, c.exitCode, err, shown)
		}
	}
}

func TestADatabaseHasStartedOnlyOnceItGreetsClients(t *testing.T) {
	dir, err := os.MkdirTemp("", "db") // A socket's path must be short.
	must(t, err)
	defer os.RemoveAll(dir)
	listener, err := net.Listen("unix", dir+"/s")
	must(t, err)
	defer listener.Close()
	write(t, dir+"/my.cnf", "socket = "+dir+"/s\n")
	db, err := NewSet(Config{MySQL: {ConfigFile: dir + "/my.cnf", Start: []string{"true"}, Status: []string{"true"}}}).Get(MySQL)
	must(t, err)
	started := make(chan error, 1)
	go func() {
		started <- db.Start(t.Context())
		listener.Close()
	}()
	for _, greeting := range []string{"", "hello"} {
		conn, err := listener.Accept()
		must(t, err)
		fmt.Fprint(conn, greeting)
		conn.Close()
	}
	must(t, <-started)
}

func TestAStalePIDFileGetsNobodySignalled(t *testing.T) {
	bystander := testbed.Start(t, "/bin/sleep", "600")
	set, _ := pretendHost(t, nil, "/usr/sbin/nginx")
	write(t, set.root+"/run/nginx.pid", strconv.Itoa(bystander.Pid()))
	if result, _, err := run(t, set, commandspec.ServiceStop, Nginx, false); err != nil || result.Changed || !bystander.Running() {
		t.Errorf("got %+v, %v", result, err)
	}
}

func TestAServiceStartedByHandIsSeenRunning(t *testing.T) {
	set, _ := pretendHost(t, nil, "/usr/local/lsws/bin/openlitespeed")
	if states := set.States(t.Context()); states[Nginx] != Absent || len(states) != 6 || !slices.Equal(set.Installed(), []string{OLS}) {
		t.Errorf("got %v and %v", states, set.Installed())
	}
	must(t, os.Symlink("/bin/sh", set.root+"/lshttpd"))
	testbed.Start(t, set.root+"/lshttpd", "-c", "sleep 600; exit")
	testbed.Eventually(t, "the process to be seen", func() bool { return set.States(t.Context())[OLS] == Running })
	if _, _, err := run(t, set, commandspec.ServiceReload, Nginx, false); !fault.Is(err, fault.CapabilityMissing) {
		t.Errorf("an absent service gave %v", err)
	}
}

func TestConfiguredCommandsReplaceTheDefaultsAndADryRunCallsNone(t *testing.T) {
	up, reloaded := t.TempDir()+"/up", t.TempDir()+"/reloaded"
	set, _ := pretendHost(t, Config{Redis: {
		Test: []string{"true"}, Status: []string{"test", "-e", up},
		Start: []string{"touch", up}, Stop: []string{"rm", up}, Reload: []string{"touch", reloaded},
	}})
	for _, c := range []struct {
		commandType  string
		dryRun       bool
		summary      string
		up, reloaded bool
	}{
		{commandspec.ServiceStart, true, "would start redis, which is stopped", false, false},
		{commandspec.ServiceStart, false, "started redis", true, false},
		{commandspec.ServiceReload, true, "would reload redis, which is running", true, false},
		{commandspec.ServiceReload, false, "reloaded redis", true, true},
		{commandspec.ServiceRestart, true, "would stop and start redis, which is running", true, true},
		{commandspec.ServiceStop, false, "stopped redis", false, true},
	} {
		result, _, err := run(t, set, c.commandType, Redis, c.dryRun)
		if err != nil || result.Summary != c.summary || result.Changed == c.dryRun || exists(up) != c.up || exists(reloaded) != c.reloaded {
			t.Fatalf("want %+v, got %+v, %v", c, result, err)
		}
	}
}

func TestAMistakeInTheConfigurationIsNamed(t *testing.T) {
	for says, config := range map[string]Config{
		`did you mean "nginx"`:    {"ngnix": {}},
		`name it "mysql"`:         {"mariadb": {}},
		"services.redis.pid_file": {Redis: {PIDFile: "redis.pid"}},
	} {
		if err := config.Validate(); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("want %q, got %v", says, err)
		}
	}
}

func TestThePIDFileIsReadFromEachKindOfConfiguration(t *testing.T) {
	for config, want := range map[string]string{
		"\uFEFFuser www; pid /a;\r\n# pid /b;\r\n": "/a",
		"  PidFile \"/a b\"\n":                     "/a b",
		"pid=/a\n;pid = /b\n":                      "/a",
		"PidFile ${APACHE_PID_FILE}\n":             "",
		"pid logs/nginx.pid;\npidx /a;\n":          "",
	} {
		if got := pathSetting(config, []string{"pid", "pidfile"}); got != want {
			t.Errorf("%q: got %q", config, got)
		}
	}
}

func FuzzPathSetting(f *testing.F) {
	f.Add("user www; pid \"/run/x.pid\"; # note\n")
	f.Fuzz(func(t *testing.T, config string) {
		if got := pathSetting(config, []string{"pid"}); got != "" && (got[0] != '/' || !strings.Contains(config, got)) {
			t.Errorf("got %q", got)
		}
	})
}

func TestDebiansPostgreSQLIsControlledByItsClustersOwnUnit(t *testing.T) {
	for unit, files := range map[string]string{
		"postgresql@15-main": "/usr/lib/postgresql/15/bin/postgres /etc/postgresql/15/main/postgresql.conf /lib/systemd/system/postgresql@.service",
		"postgresql":         "/usr/bin/postgres /var/lib/pgsql/data/postgresql.conf",
	} {
		set, calls := pretendHost(t, nil, append(strings.Fields(files), "/run/systemd/system/x", "/usr/bin/systemctl", "/lib/systemd/system/postgresql.service")...)
		if _, _, err := run(t, set, commandspec.ServiceReload, "postgres", false); err != nil || !strings.Contains(calls(), "reload --no-ask-password -- "+unit+"\n") {
			t.Errorf("%s: %v, after:\n%s", unit, err, calls())
		}
	}
}

func TestPostgreSQLHasStartedOnlyOnceItsPIDFileSaysSo(t *testing.T) {
	const head = "71\n/data\n1700000000\n5432\n"
	file := t.TempDir() + "/postmaster.pid"
	for text, starting := range map[string]bool{
		head: true, head + "/run\n*\n 1 2\nstarting\n": true, head + "/run\n*\n 1 2\nready   \n": false, head + "\n*\n 1 2\nstandby \n": false, "71\n": false,
	} {
		if write(t, file, text); stillStarting(file) != starting {
			t.Errorf("%q: want %v", text, starting)
		}
	}
}

func TestOnlyAJobThatMayHaveRunATaskIsUnknownWhenItResumes(t *testing.T) {
	set, _ := pretendHost(t, nil, "/run/systemd/system/x")
	must(t, set.Allow([]string{"migrate"}))
	write(t, set.root+"/usr/bin/systemctl", `#!/bin/sh
		[ "$1" = show ] || exit 1
		printf '%s\n' Id=migrate.service LoadState=loaded ActiveState=inactive Type=oneshot DefaultDependencies=yes`)
	resume := func(args string) (command.Result, error) {
		return (&commandtest.Job{Resume: true}).Run(t.Context(), commandtest.Find(t, set.Commands(), commandspec.ServiceStart), args)
	}
	if result, err := resume(`{"service":"migrate"}`); !fault.Is(err, fault.OutcomeUnknown) || !result.Changed {
		t.Errorf("a start gave %+v, %v", result, err)
	}
	if result, err := resume(`{"service":"migrate","dry_run":true}`); err != nil || result.Changed {
		t.Errorf("a dry run gave %+v, %v", result, err)
	}
}
