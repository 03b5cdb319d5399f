package service

import (
	"path/filepath"
	"strings"
)

// kind describes one piece of software. Its lists hold the default locations, Debian's first and then Red Hat's.
type kind struct {
	binaries, configFiles, pidFiles, units []string
	// wrapper runs the binary with the variables that the first of configFiles needs.
	wrapper string
	// processes are the possible prefixes of the main process's name.
	processes []string
	// pidSetting names the pid file in its configuration, in lower case.
	pidSetting []string
	// test is nil if it has no test of its configuration.
	test, start func(binary, configFile string) []string
	// reloadSignal is empty if it cannot reload.
	reloadSignal    string
	reloadIndicator reloadIndicator
	// stopSignal defaults to SIGTERM.
	stopSignal string
}

// reloadIndicator is how a service shows that it has reloaded.
type reloadIndicator int

const (
	staysUp reloadIndicator = iota
	newWorkers
	newPIDFile
)

// withConfig returns a command line that names the configuration file, if there
// is one, before the other arguments. A flag that ends in = is joined to it.
func withConfig(flag string, rest ...string) func(binary, configFile string) []string {
	return func(binary, configFile string) []string {
		argv := []string{binary}
		switch {
		case configFile == "":
		case flag == "" || strings.HasSuffix(flag, "="):
			argv = append(argv, flag+configFile)
		default:
			argv = append(argv, flag, configFile)
		}
		return append(argv, rest...)
	}
}

// kindOf takes a name that commandspec.ServiceName returned.
func kindOf(name string) kind {
	switch name {
	case Nginx:
		return kind{
			binaries:    []string{"/usr/sbin/nginx", "/usr/local/sbin/nginx", "/usr/local/nginx/sbin/nginx"},
			configFiles: []string{"/etc/nginx/nginx.conf", "/usr/local/nginx/conf/nginx.conf"},
			pidFiles:    []string{"/run/nginx.pid", "/usr/local/nginx/logs/nginx.pid"},
			units:       []string{"nginx"},
			processes:   []string{"nginx"}, pidSetting: []string{"pid"},
			test: withConfig("-c", "-t", "-q"), start: withConfig("-c"),
			reloadSignal: "SIGHUP", reloadIndicator: newWorkers,
		}
	case Apache:
		return kind{
			binaries: []string{"/usr/sbin/apache2", "/usr/sbin/httpd"}, wrapper: "/usr/sbin/apache2ctl",
			configFiles: []string{"/etc/apache2/apache2.conf", "/etc/httpd/conf/httpd.conf"},
			pidFiles:    []string{"/run/apache2/apache2.pid", "/run/httpd/httpd.pid"},
			units:       []string{"apache2", "httpd"},
			processes:   []string{"apache2", "httpd", "/usr/sbin/apach", "/usr/sbin/httpd"}, pidSetting: []string{"pidfile"},
			test: withConfig("-f", "-t"), start: withConfig("-f", "-k", "start"),
			reloadSignal: "SIGUSR1", reloadIndicator: newWorkers,
		}
	case OLS:
		return kind{
			binaries:    []string{"/usr/local/lsws/bin/openlitespeed"},
			configFiles: []string{"/usr/local/lsws/conf/httpd_config.conf"},
			pidFiles:    []string{"/tmp/lshttpd/lshttpd.pid", "/run/openlitespeed.pid"},
			units:       []string{"lshttpd", "lsws"},
			processes:   []string{"openlitespeed", "litespeed", "lshttpd"},
			test:        func(binary, _ string) []string { return []string{binary, "-t"} },
			start: func(binary, _ string) []string {
				return []string{filepath.Join(filepath.Dir(binary), "lswsctrl"), "start"}
			},
			reloadSignal: "SIGUSR1",
		}
	case MySQL:
		return kind{
			binaries:    []string{"/usr/sbin/mariadbd", "/usr/libexec/mariadbd", "/usr/sbin/mysqld", "/usr/libexec/mysqld"},
			configFiles: []string{"/etc/mysql/my.cnf", "/etc/my.cnf"},
			pidFiles:    []string{"/run/mysqld/mysqld.pid", "/run/mariadb/mariadb.pid"},
			units:       []string{"mariadb", "mysql", "mysqld"},
			processes:   []string{"mariadbd", "mysqld"}, pidSetting: []string{"pid-file", "pid_file"},
			// testMySQL adds the options of the test, which differ between MySQL and MariaDB.
			test: withConfig("--defaults-file="), start: withConfig("--defaults-file="),
		}
	case Redis:
		return kind{
			binaries:    []string{"/usr/bin/redis-server", "/usr/local/bin/redis-server"},
			configFiles: []string{"/etc/redis/redis.conf", "/etc/redis.conf"},
			pidFiles:    []string{"/run/redis/redis-server.pid", "/run/redis_6379.pid"},
			units:       []string{"redis-server", "redis"},
			processes:   []string{"redis-server"}, pidSetting: []string{"pidfile"},
			start: withConfig("", "--daemonize", "yes"),
		}
	case PostgreSQL:
		return kind{
			binaries:    []string{"/usr/lib/postgresql/*/bin/postgres", "/usr/bin/postgres"},
			configFiles: []string{"/etc/postgresql/*/main/postgresql.conf", "/var/lib/pgsql/data/postgresql.conf"},
			pidFiles:    []string{"/var/lib/pgsql/data/postmaster.pid"},
			units:       []string{"postgresql"},
			processes:   []string{"postgres", "postmaster"}, pidSetting: []string{"external_pid_file"},
			start: func(binary, configFile string) []string { return []string{binary, "-D", filepath.Dir(configFile)} },
			// After SIGTERM it would wait for every client to leave.
			reloadSignal: "SIGHUP", stopSignal: "SIGINT",
		}
	case Docker:
		return kind{
			binaries:    []string{"/usr/bin/dockerd", "/usr/sbin/dockerd", "/usr/local/bin/dockerd"},
			configFiles: []string{"/etc/docker/daemon.json"},
			pidFiles:    []string{"/run/docker.pid"},
			units:       []string{"docker"},
			processes:   []string{"dockerd"},
			test:        withConfig("--config-file", "--validate"), start: withConfig("--config-file"),
			reloadSignal: "SIGHUP",
		}
	}
	return phpKind(name)
}

func phpKind(name string) kind {
	k := kind{
		binaries:    []string{"/usr/sbin/php-fpm[0-9].[0-9]", "/usr/sbin/php-fpm"},
		configFiles: []string{"/etc/php-fpm.conf"},
		pidFiles:    []string{"/run/php-fpm/php-fpm.pid"},
		units:       []string{"php-fpm"},
		processes:   []string{"php-fpm"}, pidSetting: []string{"pid"},
		test: withConfig("-y", "-t"), start: withConfig("-y", "--daemonize"),
		reloadSignal: "SIGUSR2", reloadIndicator: newPIDFile,
	}
	if version := strings.TrimSuffix(strings.TrimPrefix(name, "php"), "-fpm"); version != "" {
		remi := "php" + strings.ReplaceAll(version, ".", "")
		k.binaries = []string{"/usr/sbin/php-fpm" + version, "/opt/remi/" + remi + "/root/usr/sbin/php-fpm"}
		k.configFiles = []string{"/etc/php/" + version + "/fpm/php-fpm.conf", "/etc/opt/remi/" + remi + "/php-fpm.conf"}
		k.pidFiles = nil
		k.units = []string{name, remi + "-php-fpm"}
	}
	return k
}
