package vhost

import (
	"cmp"
	"net"
	"slices"
	"strconv"
	"strings"
)

// apacheBase loads the modules that the sites need and the operator has not
// loaded, so that no file of the distribution's has to change.
func (l Layout) apacheBase(w *writer, sites []Site) {
	var modules []string
	listenTLS := false
	for _, s := range sites {
		modules = append(modules, l.apacheModules(s)...)
		listenTLS = listenTLS || s.TLSFile != ""
	}
	slices.Sort(modules)
	for _, module := range slices.Compact(modules) {
		w.open("<IfModule !%s_module>", module)
		w.line(`LoadModule %s_module "%s/mod_%s.so"`, module, l.ModulesDir, module)
		if module == "ssl" && listenTLS {
			// Debian and Red Hat both add a TLS listener where they load the module, so this file does too.
			w.line("Listen %s", strings.TrimPrefix(l.apacheAddress(l.HTTPSPort), "*:"))
		}
		w.close("</IfModule>")
	}
	w.line("# Where there is no other virtual host, unknown names still get the main server.")
	w.open("<VirtualHost %s>", l.apacheAddress(l.HTTPPort))
	w.line("ServerName y.invalid")
	w.close("</VirtualHost>")
}

func (l Layout) apacheAddress(port int) string {
	return net.JoinHostPort(cmp.Or(l.Address, "*"), strconv.Itoa(port))
}
