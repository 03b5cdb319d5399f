package site

import (
	"cmp"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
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
	// IncludeDir holds each site's file of the operator's own directives.
	IncludeDir string `yaml:"include_dir"`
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
	// KeepPHPLimits leaves PHP's limits on uploads and time as each pool has them, whatever a site's are.
	KeepPHPLimits bool `yaml:"keep_php_limits"`
	// FollowOwnedLinks lets sites serve through a link that leads out of the site's folder, if the link's owner also
	// owns its target.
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
	c.IncludeDir = cmp.Or(c.IncludeDir, filepath.Join(home, "yakgate-include"))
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
	if strings.ContainsAny(c.IncludeDir, "[]") || within(filepath.Clean(c.IncludeDir), filepath.Clean(c.ConfigDir)) {
		return bad("include_dir", c.IncludeDir, "a path with no brackets, outside config_dir")
	}
	for _, setting := range [][2]string{
		{"include_dir", c.IncludeDir},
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
		SitesDir: c.SitesDir, ChallengeDir: c.challengeDir(), FollowOwnedLinks: c.FollowOwnedLinks, KeepPHPLimits: c.KeepPHPLimits,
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
