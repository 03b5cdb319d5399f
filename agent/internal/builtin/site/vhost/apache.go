package vhost

import "strings"

func (l Layout) apacheSite(w *writer, s Site, names []string) {
	l.apacheHost(w, s, names, false)
	if s.TLSFile != "" {
		l.apacheHost(w, s, names, true)
	}
}

func (l Layout) apacheHost(w *writer, s Site, names []string, tls bool) {
	port, scheme := l.HTTPPort, "http"
	if tls {
		port, scheme = l.HTTPSPort, "https"
	}
	w.open("<VirtualHost %s>", l.apacheAddress(port))
	w.line("ServerName %s", SampleHost(names[0]))
	for _, name := range names {
		if name != SampleHost(names[0]) {
			w.line("ServerAlias %s", name)
		}
	}
	if tls {
		w.line("SSLEngine on")
		w.line(`SSLCertificateFile "%s"`, s.TLSFile)
		w.line(`SSLCertificateKeyFile "%s"`, s.TLSFile)
		w.line("SSLProtocol all -SSLv3 -TLSv1 -TLSv1.1")
	}
	w.line(`CustomLog "%s" "%s"`, s.AccessLog, `%h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-Agent}i\"`)
	w.line(`ErrorLog "%s"`, s.ErrorLog)
	w.line("Redirect 302 %s %s", ProbePath, s.VersionURL())
	w.line(`Alias %s "%s/"`, ChallengePath, l.ChallengeDir)
	// An .htaccess file could switch links or proxying back on.
	w.open(`<Directory "%s">`, l.SitesDir)
	if l.FollowOwnedLinks {
		w.line("Options SymLinksIfOwnerMatch")
	} else {
		w.line("Options None")
	}
	w.line("AllowOverride None")
	w.line("Require all denied")
	w.close("</Directory>")
	w.open(`<Directory "%s">`, l.ChallengeDir)
	w.line("Require all granted")
	w.close("</Directory>")
	if s.ProxyTo != "" {
		l.apacheProxy(w, s, scheme)
	} else {
		apacheFiles(w, s)
	}
	w.close("</VirtualHost>")
}

func apacheFiles(w *writer, s Site) {
	w.line(`DocumentRoot "%s"`, s.Root)
	w.open(`<Directory "%s">`, s.Root)
	w.line("Require all granted")
	if s.PHP == "" {
		w.line("DirectoryIndex index.html")
	} else {
		w.line("DirectoryIndex index.php index.html")
		w.line("FallbackResource /index.php")
		w.line("CGIPassAuth On")
	}
	w.close("</Directory>")
	w.open(`<LocationMatch "/\.(?!well-known/)">`)
	w.line("Require all denied")
	w.close("</LocationMatch>")
	if s.PHP == "" {
		// The operator's configuration may execute files with these extensions as PHP on every site.
		w.open(`<FilesMatch "(?i)\.ph(p|ar|tml)$">`)
		w.line("Require all denied")
		w.close("</FilesMatch>")
		return
	}
	handler := "proxy:fcgi://" + s.PHP
	if strings.HasPrefix(s.PHP, "/") {
		handler = "proxy:unix:" + s.PHP + "|fcgi://localhost"
	}
	w.open(`<FilesMatch "(?i)\.php$">`)
	w.open(`<If "-f %s">`, "%{REQUEST_FILENAME}")
	w.line(`SetHandler "%s"`, handler)
	w.close("</If>")
	w.close("</FilesMatch>")
}

func (l Layout) apacheProxy(w *writer, s Site, scheme string) {
	up := s.Upstream()
	w.open(`<If "req_novary('%s') =~ /%s/">`, viaHeader, l.via(s))
	w.line("Require all denied")
	w.close("</If>")
	if up.TLS {
		w.line("SSLProxyEngine on")
		w.line("SSLProxyVerify require")
		w.line("SSLProxyVerifyDepth 4")
		w.line(`SSLProxyCACertificateFile "%s"`, l.UpstreamRoots)
	} else {
		w.line("ProxyPreserveHost On")
	}
	w.line("RequestHeader set X-Forwarded-Proto %s", scheme)
	w.line("RequestHeader append %s %s", viaHeader, l.via(s))
	w.line("ProxyPass %s !", ProbePath)
	w.line("ProxyPass %s !", ChallengePath)
	w.line(`ProxyPass / "%s/" retry=0 upgrade=websocket`, up.URL)
	w.line(`ProxyPassReverse / "%s/"`, up.URL)
}
