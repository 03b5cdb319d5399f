// Package service controls the host's servers, and has the SERVICE_ commands.
// A configuration is tested before it is loaded, a reload is never turned into a
// restart, and a signal goes only to a process that has the service's name. A
// systemd unit that is no known service is touched only if the allowlist matches it.
package service

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/internal/builtin/service/systemd"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// The services' names.
const (
	Nginx  = "nginx"
	Apache = "apache"
	OLS    = "ols"
	MySQL  = "mysql"
	Redis  = "redis"
	Docker = "docker"
	PHPFPM = "php-fpm"

	PostgreSQL = "postgresql"
)

// Config overrides the defaults, by a service's name. Nil is valid.
type Config map[string]Settings

// Settings say where one service is. A setting that is left out is looked up in the default locations. A service with
// its own ConfigFile, PIDFile or control commands is not the distribution's instance, so the distribution's unit,
// init script and pid file are not used for it.
type Settings struct {
	Binary     string `yaml:"binary"`
	ConfigFile string `yaml:"config_file"`
	// PIDFile defaults to the one that ConfigFile names.
	PIDFile string `yaml:"pid_file"`
	// Unit is the systemd unit.
	Unit string `yaml:"unit"`
	// Each of these replaces the default with a program and its arguments. Status
	// exits with 0 if the service is running.
	Test   []string `yaml:"test"`
	Reload []string `yaml:"reload"`
	Start  []string `yaml:"start"`
	Stop   []string `yaml:"stop"`
	Status []string `yaml:"status"`
	// Wait is how long a reload, start or stop has to take effect.
	Wait time.Duration `yaml:"wait"`
}

// Validate reports a name or path that would otherwise be ignored or misread.
func (c Config) Validate() error {
	for _, key := range slices.Sorted(maps.Keys(c)) {
		name, err := commandspec.ServiceName(key)
		if err != nil {
			return fault.Field("services", "%w", err)
		}
		if name != key {
			return fault.Field("services."+key, "name it %q here", name)
		}
		s := c[key]
		for _, setting := range [][2]string{{"binary", s.Binary}, {"config_file", s.ConfigFile}, {"pid_file", s.PIDFile}} {
			if setting[1] != "" && !filepath.IsAbs(setting[1]) {
				return fault.Field("services."+key+"."+setting[0], "must be an absolute path")
			}
		}
		if s.Wait < 0 {
			return fault.Field("services."+key+".wait", "must not be negative")
		}
	}
	return nil
}

// Set is the services of one host. It is safe for concurrent use.
type Set struct {
	config  Config
	allowed Allowlist
	// root is the folder that the default locations are relative to.
	root string
}

// NewSet touches nothing on the host.
func NewSet(config Config) *Set { return &Set{config: config, root: "/"} }

// Get looks for a service as the host is now. It fails with
// ERR_CAPABILITY_MISSING if the service is not installed.
func (set *Set) Get(name string) (*Service, error) {
	name, err := commandspec.ServiceName(name)
	if err != nil {
		return nil, err
	}
	k := kindOf(name)
	given := set.config[name]
	controlled := len(given.Reload)+len(given.Start)+len(given.Stop)+len(given.Status) > 0
	s := &Service{name: name, kind: k, settings: given}
	s.isDefault = given.ConfigFile == "" && given.PIDFile == "" && !controlled
	s.binary = cmp.Or(given.Binary, set.find(k.binaries...))
	if !exists(s.binary) && !controlled && given.Unit == "" {
		return nil, fault.New(fault.CapabilityMissing, "%s is not installed at %s; install it, or set services.%[1]s.binary in the agent's configuration",
			name, cmp.Or(given.Binary, strings.Join(k.binaries, " or ")))
	}
	// Use the files of the binary's own PHP version, because an uninstalled version leaves its files behind.
	if version, ok := strings.CutPrefix(filepath.Base(s.binary), "php-fpm"); ok && name == PHPFPM {
		k = phpKind("php" + version + "-fpm")
	}
	s.configFile = cmp.Or(given.ConfigFile, set.find(k.configFiles...))
	if given.Binary == "" && k.wrapper != "" && s.configFile == set.find(k.configFiles[0]) {
		s.binary = cmp.Or(set.find(k.wrapper), s.binary)
	}
	s.systemd = set.systemd()
	s.unit = given.Unit
	if !s.isDefault {
		return s, nil
	}
	for _, p := range k.pidFiles {
		s.defaultPIDFiles = append(s.defaultPIDFiles, filepath.Join(set.root, p))
	}
	hasSystemd := set.HasSystemd()
	if name == PostgreSQL && hasSystemd && s.unit == "" {
		s.unit = set.clusterUnit(s.configFile)
	}
	for _, unit := range k.units {
		if hasSystemd && s.unit == "" {
			s.unit = set.findUnit(unit)
		}
		s.initScript = cmp.Or(s.initScript, set.find("/etc/init.d/"+unit))
	}
	return s, nil
}

func (set *Set) systemd() systemd.Client {
	program := func(name string) string { return cmp.Or(set.find("/usr/bin/"+name, "/bin/"+name), name) }
	return systemd.Client{Systemctl: program("systemctl"), Journalctl: program("journalctl")}
}

// findUnit returns the unit if it is installed, and else "".
func (set *Set) findUnit(unit string) string {
	file := "/systemd/system/" + unit + ".service"
	if set.find("/etc"+file, "/usr/lib"+file, "/lib"+file) == "" {
		return ""
	}
	return unit
}

// clusterUnit returns Debian's unit for the PostgreSQL cluster in /etc/postgresql/VERSION/NAME. Debian's unit
// "postgresql" only groups the clusters' units, and is active even when all of them are down.
func (set *Set) clusterUnit(configFile string) string {
	cluster, ok := strings.CutPrefix(filepath.Dir(configFile), filepath.Join(set.root, "/etc/postgresql")+"/")
	if !ok || set.findUnit("postgresql@") == "" {
		return ""
	}
	return "postgresql@" + strings.Replace(cluster, "/", "-", 1)
}

// HasSystemd reports whether systemd is the running init system.
func (set *Set) HasSystemd() bool { return set.find("/run/systemd/system") != "" }

// Installed lists the services that the host has, sorted.
func (set *Set) Installed() []string {
	names := slices.AppendSeq([]string{Nginx, Apache, OLS, MySQL, Redis, PostgreSQL, Docker, PHPFPM}, maps.Keys(set.config))
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool {
		_, err := set.Get(name)
		return err != nil
	})
}

// find returns a path that matches the first pattern with any match, or "". If that pattern matches several versions,
// find returns the last.
func (set *Set) find(patterns ...string) string {
	for _, pattern := range patterns {
		if matches, _ := filepath.Glob(filepath.Join(set.root, pattern)); len(matches) > 0 {
			return matches[len(matches)-1]
		}
	}
	return ""
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
