package vhost

import (
	"cmp"
	"slices"
	"strings"
)

// The variables that hold the sites' addresses. All sites use them, because a site that lacked one of the others'
// addresses would be hidden there.
const (
	apacheHTTPVariable  = "YAKGATE_HTTP"
	apacheHTTPSVariable = "YAKGATE_HTTPS"
)

// apacheBase loads the modules that the sites need and the operator has not
// loaded, so that no file of the distribution's has to change.
func (l Layout) apacheBase(w *writer, sites []Site) {
	var modules []string
	for _, s := range sites {
		modules = append(modules, l.apacheModules(s)...)
	}
	slices.Sort(modules)
	listen := func() {
		if l.NeedsListen && l.ServesTLS(sites) {
			address := Address{Host: cmp.Or(l.Address, AnyHost), Port: l.HTTPSPort}
			w.line("Listen %s", strings.TrimPrefix(address.String(), AnyHost+":"))
		}
	}
	for _, module := range slices.Compact(modules) {
		w.open("<IfModule !%s_module>", module)
		w.line(`LoadModule %s_module "%s/mod_%s.so"`, module, l.ModulesDir, module)
		if module == "ssl" && !l.LoadsSSL {
			// Debian and Red Hat both add a TLS listener with the module. So this one goes once the operator loads it.
			listen()
		}
		w.close("</IfModule>")
	}
	if l.LoadsSSL {
		listen()
	}
	w.line(`Define %s "%s"`, apacheHTTPVariable, joinAddresses(l.HTTP.Addresses))
	if l.ServesTLS(sites) {
		w.line(`Define %s "%s"`, apacheHTTPSVariable, joinAddresses(l.HTTPS.Addresses))
	}
	w.line("# Where there is no other virtual host, unknown names still get the main server.")
	w.open("<VirtualHost %s>", l.apacheAddress(l.HTTPPort))
	w.line("ServerName y.invalid")
	w.close("</VirtualHost>")
}

func (l Layout) apacheRefuseTLS(w *writer, names []string) {
	w.open("<VirtualHost %s>", l.apacheAddress(l.HTTPSPort))
	w.line("ServerName %s", PlaceholderName)
	for _, name := range names {
		w.line("ServerAlias %s", name)
	}
	w.line("SSLEngine on")
	w.line(`SSLCertificateFile "%s"`, l.PlaceholderFile)
	w.line(`SSLCertificateKeyFile "%s"`, l.PlaceholderFile)
	w.line("SSLProtocol all -SSLv3 -TLSv1 -TLSv1.1")
	w.line("Redirect 421 /")
	w.close("</VirtualHost>")
}

// apacheDefault writes the copy of a default virtual host. With the original's names, the copy would take their
// requests too.
func apacheDefault(w *writer, d Default) {
	w.open("<VirtualHost %s>", joinAddresses(d.Addresses))
	w.line("ServerName x.invalid")
	for _, statement := range d.Body {
		w.line("%s", statement)
	}
	w.close("</VirtualHost>")
}

func (l Layout) apacheLimits(needed bool) []byte {
	if !needed || l.ServerLimit == 0 && l.SetsHeaderLimits {
		return nil
	}
	w := newWriter()
	if !l.SetsHeaderLimits {
		w.line("# Apache reads the headers of every request with the limits of the default virtual host.")
		w.line("LimitRequestLine %d", RequestHeaderBytes)
		w.line("LimitRequestFieldSize %d", RequestHeaderBytes)
	}
	if l.ServerLimit == 0 {
		return w.Bytes()
	}
	w.line("# After a reload, each old process keeps its place until its last request ends. This makes room for them.")
	w.line("# It takes effect when Apache is next started, and does not raise MaxRequestWorkers.")
	w.open("<IfModule mpm_event_module>")
	w.line("ServerLimit %d", l.ServerLimit)
	w.close("</IfModule>")
	return w.Bytes()
}

// apacheAddress returns what stands for the sites' addresses on one of the two ports.
func (l Layout) apacheAddress(port int) string {
	if port == l.HTTPSPort {
		return "${" + apacheHTTPSVariable + "}"
	}
	return "${" + apacheHTTPVariable + "}"
}
