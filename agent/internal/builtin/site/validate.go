package site

import (
	"maps"
	"net"
	"path/filepath"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Validate finds the settings that would fail a change on any host. It needs no web server.
func (c Config) Validate() error {
	c = c.withDefaults()
	if server := vhost.Server(c.WebServer); server != "" && server != vhost.Nginx && server != vhost.Apache {
		return fault.Field("sites.web_server", "is %.40q; it must be nginx or apache", server)
	}
	isPort := func(n int) bool { return n >= 1 && n <= 65535 }
	switch {
	case !isPort(c.HTTPPort):
		return fault.Field("sites.http_port", "must be from 1 to 65535")
	case !isPort(c.HTTPSPort) || c.HTTPSPort == c.HTTPPort:
		return fault.Field("sites.https_port", "must be from 1 to 65535, and differ from http_port")
	}
	for _, name := range slices.Sorted(maps.Keys(c.PHPPools)) {
		address := c.PHPPools[name]
		_, _, notTCP := net.SplitHostPort(address)
		if !isLiteral(address) || notTCP != nil && !filepath.IsAbs(strings.TrimPrefix(address, "unix:")) {
			return fault.Field("sites.php_pools."+name, "is %.200q; it must be the path of a socket, or HOST:PORT", address)
		}
	}
	// The web server decides only the defaults, which are always valid.
	if _, err := c.forServer(vhost.Nginx, "/etc/nginx/nginx.conf"); err != nil {
		return fault.Field("sites", "%s", fault.From(err).Message)
	}
	return nil
}
