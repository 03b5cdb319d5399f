package site

import (
	"cmp"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Config says where sites live. The zero value suits Debian and Red Hat layouts.
type Config struct {
	// WebServer is "nginx" or "apache". The default is the one that has the
	// agent's sites, or else the one that runs.
	WebServer string `yaml:"web_server"`
	// SitesDir holds the content of all sites.
	SitesDir string `yaml:"sites_dir"`
	// ConfigDir is a folder whose *.conf files the web server includes.
	ConfigDir string `yaml:"config_dir"`
	// TLSDir holds the certificates and keys that sites serve.
	TLSDir string `yaml:"tls_dir"`
	LogDir string `yaml:"log_dir"`
	// ModulesDir holds Apache's modules.
	ModulesDir string `yaml:"modules_dir"`
	// Address is the IP address that sites listen on. The default is all.
	Address   string `yaml:"address"`
	HTTPPort  int    `yaml:"http_port"`
	HTTPSPort int    `yaml:"https_port"`
	// PHPPools maps a name to the path of a socket, or to host:port. The default
	// is the sockets in /run/php and /run/php-fpm.
	PHPPools map[string]string `yaml:"php_pools"`
	// Resolvers are the DNS servers that nginx asks for a proxy's upstream. The
	// default is those of /etc/resolv.conf.
	Resolvers []string `yaml:"resolvers"`
	// UpstreamRoots is a PEM file of the CAs that are trusted for https upstreams. The default is the system's file.
	UpstreamRoots string `yaml:"upstream_roots"`
	// FollowOwnedLinks lets sites serve through a link whose owner also owns its target.
	FollowOwnedLinks bool `yaml:"follow_owned_links"`
	// AnswerTimeout is how long a reloaded web server has to answer for a site.
	AnswerTimeout time.Duration `yaml:"answer_timeout"`
}

// withDefaults fills in what does not depend on the web server.
func (c Config) withDefaults() Config {
	c.SitesDir = filepath.Clean(cmp.Or(c.SitesDir, "/var/www/sites"))
	c.HTTPPort, c.HTTPSPort = cmp.Or(c.HTTPPort, 80), cmp.Or(c.HTTPSPort, 443)
	c.AnswerTimeout = cmp.Or(c.AnswerTimeout, SiteAnswer)
	return c
}

// forServer fills in the default folders, which depend on the location of the web server's main file.
func (c Config) forServer(server vhost.Server, mainFile string) (Config, error) {
	home := filepath.Dir(mainFile)
	configDir, logDir := filepath.Join(home, "conf.d"), "/var/log/nginx"
	if enabled := filepath.Join(home, "sites-enabled"); exists(enabled) {
		configDir = enabled
	}
	modulesDir := "/usr/lib/apache2/modules"
	if server == vhost.Apache {
		logDir = "/var/log/apache2"
		if filepath.Base(home) == "conf" {
			configDir = filepath.Join(home, "..", "conf.d")
			modulesDir = filepath.Join(home, "..", "modules")
			logDir = "/var/log/httpd"
		}
	}
	c.ConfigDir = cmp.Or(c.ConfigDir, configDir)
	c.LogDir = cmp.Or(c.LogDir, logDir)
	c.ModulesDir = cmp.Or(c.ModulesDir, modulesDir)
	c.TLSDir = cmp.Or(c.TLSDir, filepath.Join(home, "yakgate-tls"))
	if c.UpstreamRoots == "" {
		c.UpstreamRoots = "/etc/ssl/certs/ca-certificates.crt"
		if redHat := "/etc/pki/tls/certs/ca-bundle.crt"; exists(redHat) {
			c.UpstreamRoots = redHat
		}
	}
	return c, c.check()
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// isLiteral reports whether text has no character that is special between quotes in a configuration file.
func isLiteral(text string) bool {
	return !strings.ContainsAny(text, `"'\$;{}|*?`) && !strings.ContainsFunc(text, unicode.IsControl)
}

func (c Config) check() error {
	bad := func(key, value, want string) error {
		return fault.New(fault.WrongState, "the agent's setting %s is %q; it must be %s", key, value, want)
	}
	for _, setting := range [][2]string{
		{"sites_dir", c.SitesDir}, {"config_dir", c.ConfigDir}, {"tls_dir", c.TLSDir},
		{"log_dir", c.LogDir}, {"modules_dir", c.ModulesDir}, {"upstream_roots", c.UpstreamRoots},
	} {
		if path := setting[1]; !filepath.IsAbs(path) || !isLiteral(path) || filepath.Dir(path) == path {
			return bad(setting[0], path, "an absolute path with no quotes or pattern characters")
		}
	}
	if _, err := netip.ParseAddr(c.Address); c.Address != "" && err != nil {
		return bad("address", c.Address, "an IP address")
	}
	for _, resolver := range c.Resolvers {
		if resolverAddress(resolver) == "" {
			return bad("resolvers", resolver, "an IP address, with or without a port")
		}
	}
	return nil
}

// challengeDir cannot overlap a site's folder, because no site's folder begins with a dot.
func (c Config) challengeDir() string { return filepath.Join(c.SitesDir, ".acme") }

func (c Config) layout(server vhost.Server) vhost.Layout {
	host, _ := os.Hostname()
	return vhost.Layout{
		Server: server, Host: host, Address: c.Address, IPv6: c.Address == "" && hasIPv6(),
		HTTPPort: c.HTTPPort, HTTPSPort: c.HTTPSPort,
		SitesDir: c.SitesDir, ChallengeDir: c.challengeDir(), FollowOwnedLinks: c.FollowOwnedLinks,
		UpstreamRoots: c.UpstreamRoots, ModulesDir: c.ModulesDir, Resolvers: c.resolvers(),
	}
}

func hasIPv6() bool {
	addrs, _ := net.InterfaceAddrs()
	return slices.ContainsFunc(addrs, func(a net.Addr) bool { return strings.Contains(a.String(), ":") })
}

func (c Config) resolvers() []string {
	listed := c.Resolvers
	if len(listed) == 0 {
		text, _ := os.ReadFile("/etc/resolv.conf")
		for line := range strings.Lines(string(text)) {
			if words := strings.Fields(line); len(words) > 1 && words[0] == "nameserver" {
				listed = append(listed, words[1])
			}
		}
	}
	var resolvers []string
	for _, resolver := range listed {
		if address := resolverAddress(resolver); address != "" {
			resolvers = append(resolvers, address)
		}
	}
	if len(resolvers) == 0 {
		return []string{"127.0.0.1:53"} // As the C library does.
	}
	return resolvers
}

// resolverAddress returns ip:port, or "" if nginx could not use the address.
func resolverAddress(text string) string {
	address, err := netip.ParseAddrPort(text)
	if ip, ipErr := netip.ParseAddr(text); ipErr == nil {
		address, err = netip.AddrPortFrom(ip, 53), nil
	}
	if err != nil || address.Addr().Zone() != "" {
		return ""
	}
	return address.String()
}

// phpAddress returns the address of one of the host's pools. It accepts no other address, so that a job cannot send
// FastCGI requests to an arbitrary socket.
func (c Config) phpAddress(pool commandspec.PHPPool) (string, error) {
	pools := c.PHPPools
	if len(pools) == 0 {
		pools = map[string]string{}
		for _, pattern := range []string{"/run/php/*.sock", "/run/php-fpm/*.sock"} {
			sockets, _ := filepath.Glob(pattern)
			for _, socket := range sockets {
				pools[strings.TrimSuffix(filepath.Base(socket), ".sock")] = socket
			}
		}
	}
	names := slices.Sorted(maps.Keys(pools))
	asked := strings.TrimPrefix(string(pool), "unix:")
	address := cmp.Or(pools[asked], pools["php"+asked+"-fpm"])
	switch {
	case address != "":
	case pool == commandspec.DefaultPHPPool && len(names) == 1:
		address = pools[names[0]]
	case pool == commandspec.DefaultPHPPool:
		address = cmp.Or(pools["php-fpm"], pools["www"])
	case slices.Contains(slices.Collect(maps.Values(pools)), asked):
		address = asked
	}
	switch {
	case len(names) == 0:
		return "", fault.Field("php_fpm", "this host has no PHP-FPM pool; start PHP-FPM, or list its pools in the agent's php_pools")
	case address == "":
		return "", fault.Field("php_fpm", "this host has no pool %q; it has %s", pool, strings.Join(names, ", "))
	case !isLiteral(address):
		return "", fault.New(fault.WrongState, "the address %q of a PHP pool cannot go in a configuration file", address)
	}
	return address, nil
}
