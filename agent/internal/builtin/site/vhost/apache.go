package vhost

import (
	"fmt"
	"strings"
)

// apacheModules lists the modules that a site's directives need.
func (l Layout) apacheModules(s Site) []string {
	modules := []string{"alias", "dir"}
	need := func(needed bool, names ...string) {
		if needed {
			modules = append(modules, names...)
		}
	}
	need(!s.firstFormat(), "rewrite")
	need(s.PHP != "", "proxy", "proxy_fcgi")
	need(s.ProxyTo != "", "headers", "proxy", "proxy_http")
	need(len(s.Headers) > 0 || s.hsts() != "", "headers")
	need(s.PasswordFile != "", "auth_basic", "authn_core", "authn_file", "authz_user")
	need(s.TLSFile != "" || s.Upstream().TLS, "ssl")
	need(s.TLSFile != "" && l.HTTP2 != NoHTTP2 && !s.firstFormat(), "http2")
	return modules
}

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
		if l.HTTP2 != NoHTTP2 {
			w.line("Protocols h2 http/1.1")
		}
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
	w.line("LimitRequestLine %d", RequestHeaderBytes)
	w.line("LimitRequestFieldSize %d", RequestHeaderBytes)
	apacheStatusPaths(w, s)
	apacheHeaders(w, s, tls)
	l.apacheRules(w, s, tls)
	if s.ProxyTo != "" {
		l.apacheProxy(w, s, scheme)
	} else {
		l.apacheFiles(w, s)
	}
	w.close("</VirtualHost>")
}

// apacheStatusPaths gives a site the paths at which the main server shows its status, with every site's requests.
// The access rule here replaces all earlier ones, so it repeats the refusal of source files.
func apacheStatusPaths(w *writer, s Site) {
	w.open(`<LocationMatch "^/server-(?:status|info)(?:/|\z)">`)
	w.line("SetHandler None")
	if s.ProxyTo != "" {
		w.line("Require all granted")
	} else {
		w.line(`Require expr "%%{REQUEST_FILENAME} !~ m#%s#"`, s.refusedFiles())
	}
	w.close("</LocationMatch>")
}

// refusedFiles matches the source files that the site does not run.
func (s Site) refusedFiles() string {
	if s.PHP == "" {
		return sourceFiles
	}
	return `(?i)(?!\.php\z)` + sourceFiles
}

func apacheHeaders(w *writer, s Site, tls bool) {
	set := func(name, value string) {
		// Apache keeps two tables of headers, and the application's header may be in either.
		w.line("Header unset %s", name)
		if value == "" {
			w.line("Header always unset %s", name)
		} else {
			w.line(`Header always set %s "expr=%s"`, name, apacheExprText(value))
		}
	}
	for _, name := range s.headerNames() {
		set(name, s.Headers[name])
	}
	if tls && s.hsts() != "" {
		set("Strict-Transport-Security", s.hsts())
	}
}

// apacheExprText escapes text for a string expression. Apache replaces ${NAME} in a line before it reads any quote or
// backslash, and an expression's octal escapes are the only way to write those characters.
func apacheExprText(text string) string {
	var out strings.Builder
	escaped := false
	for _, c := range []byte(text) {
		// A digit after an escape would be read as a part of it.
		escaped = strings.IndexByte(`"\$%`, c) >= 0 || (escaped && '0' <= c && c <= '9')
		if escaped {
			fmt.Fprintf(&out, `\%03o`, c)
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}

// apacheTargetEscaper escapes a URL for RewriteRule. A URL has no quote, backslash, space or brace.
var apacheTargetEscaper = strings.NewReplacer("$", `\$`, "%", `\%`)

// apacheRules writes the settings that can answer a request before the site's content does.
func (l Layout) apacheRules(w *writer, s Site, tls bool) {
	// requestLine matches a request's first line, up to the path.
	const requestLine = `^\S+\s+(?:https?://[^/\s]*)?`
	w.line("RewriteEngine On")
	w.line(`RewriteRule "^%s" - [L]`, ownPaths)
	if s.Suspended {
		w.line(`ErrorDocument 503 "%s"`, suspendedText)
		w.line("RewriteRule ^ - [R=503,L]")
	}
	if !tls && s.redirectsToHTTPS() {
		for _, name := range s.Uncovered {
			w.line(`RewriteCond %%{SERVER_NAME} "!^%s\z"`, hostPattern(name))
		}
		w.line(`RewriteCond %%{THE_REQUEST} "%s(/[^?\s]*)"`, requestLine)
		w.line(`RewriteRule ^ "https://%%{SERVER_NAME}%s%%1" [R=301,NE,L]`, l.httpsPortSuffix())
	}
	networks, patterns := s.denied()
	for _, pattern := range patterns {
		w.line(`RewriteRule "%s" - [F]`, pattern)
	}
	for _, r := range s.Redirects {
		if r.Host != "" {
			w.line(`RewriteCond %%{SERVER_NAME} "^%s\z"`, hostPattern(r.Host))
		}
		flags := "NE,L"
		if !keepsQuery(r) {
			flags += ",QSD"
		}
		w.line(`RewriteCond %%{THE_REQUEST} "%s%s"`, requestLine, redirectPattern(r))
		w.line(`RewriteRule ^ "%s%%1" [R=%d,%s]`, apacheTargetEscaper.Replace(r.To), r.Status, flags)
	}
	for _, network := range networks {
		w.line(`RewriteCond expr "-R '%s'"`, network)
		w.line("RewriteRule ^ - [F]")
	}
	// LimitRequestBody does not apply to a body for PHP or for an upstream.
	w.line("LimitRequestBody %d", s.MaxBody)
	w.line(`RewriteCond expr "req_novary('Content-Length') -gt %d"`, s.MaxBody)
	w.line("RewriteRule ^ - [R=413,L]")
	if len(patterns) == 0 {
		// Applications put %2F in their paths, but it would also be a way round a denied path.
		w.line("AllowEncodedSlashes NoDecode")
	}
	if s.PasswordFile != "" {
		w.open(`<LocationMatch "^(?!%s)">`, ownPaths)
		w.line("AuthType Basic")
		w.line(`AuthName "%s"`, authRealm)
		w.line(`AuthUserFile "%s"`, s.PasswordFile)
		w.line("AuthMerging And") // A user who has signed in must still not get the files that are refused to all.
		w.line("Require valid-user")
		w.close("</LocationMatch>")
	}
}

func (l Layout) apacheFiles(w *writer, s Site) {
	w.line(`DocumentRoot "%s"`, s.Root)
	if !l.FollowOwnedLinks {
		apacheConfineLinks(w, s)
	}
	w.open(`<Directory "%s">`, s.Root)
	w.line("Require all granted")
	if s.PHP == "" {
		w.line("DirectoryIndex index.html")
	} else {
		w.line("DirectoryIndex index.php index.html /index.php")
		// Apache looks for each index file by a subrequest. A fallback there would hide a folder's index.html.
		w.open(`<If "%%{IS_SUBREQ} == 'false'">`)
		w.line("FallbackResource /index.php")
		w.close("</If>")
		w.line("CGIPassAuth On")
	}
	w.close("</Directory>")
	w.open(`<LocationMatch "%s">`, hiddenPaths)
	w.line("Require all denied")
	w.close("</LocationMatch>")
	// The operator's configuration may run these files as PHP on every site, in a pool that is not this site's.
	// AddHandler does so even for a name such as picture.php.jpg.
	w.open(`<FilesMatch "(?i)\.ph(?:p[0-9s]?|ar|t|tml?)\.">`)
	w.open(`<If "-f %%{REQUEST_FILENAME}">`)
	w.line("SetHandler default-handler")
	w.close("</If>")
	w.close("</FilesMatch>")
	if s.PHP != "" {
		l.apacheFastCGI(w, s)
	}
	w.open(`<FilesMatch "%s">`, s.refusedFiles())
	w.line("Require all denied")
	w.close("</FilesMatch>")
	w.line(`IncludeOptional "%s"`, s.Include)
	if s.PHP != "" {
		apacheRequireLength(w)
	}
	w.line("# The main server's aliases, such as /icons/, do not apply to this site.")
	w.line(`Alias / "%s/"`, s.Root)
}

// apacheRequireLength refuses a body that declares no length. PHP reads no such body, and with proxy-sendcl Apache
// collects it on disk with no limit. The operator may still set that variable in the include file.
//
// Apache marks an HTTP/2 body with no length as chunked too. Some proxies send an empty one with each GET and HEAD.
func apacheRequireLength(w *writer) {
	w.line(`RewriteCond expr "-n req_novary('Transfer-Encoding') && -z reqenv('proxy-sendcl')"`)
	w.line(`RewriteCond %%{REQUEST_METHOD} "!^(?:GET|HEAD)\z"`)
	w.line("RewriteRule ^ - [R=411,L]")
}

// apacheConfineLinks follows the links in a site's folder, and refuses a file that really lies outside the folder.
// Apache cannot resolve a path, but the kernel takes ".." from where a link leads. So a file is inside the folder if
// the site's marker is in one of the folders above it. That cannot be asked of a link to a file, which is refused.
func apacheConfineLinks(w *writer, s Site) {
	above := make([]string, SiteFolderDepth+1)
	for depth := range above {
		above[depth] = fmt.Sprintf("-f '$1/%s%s'", strings.Repeat("../", depth), s.Marker())
	}
	w.line("# A link may not lead out of the site's folder.")
	w.open(`<Directory "%s">`, s.Folder)
	w.line("Options SymLinksIfOwnerMatch")
	w.open(`<If "-f %%{REQUEST_FILENAME} && (-L %%{REQUEST_FILENAME} || (-f '%s/%s' && %%{REQUEST_FILENAME} =~ m#(?s)^(.*)/# && !(%s)))">`,
		s.Folder, s.Marker(), strings.Join(above, " || "))
	w.line("Require all denied")
	w.close("</If>")
	w.close("</Directory>")
}

func (l Layout) apacheFastCGI(w *writer, s Site) {
	worker := "fcgi://" + s.PHP
	handler := "proxy:" + worker
	if strings.HasPrefix(s.PHP, "/") {
		worker = "fcgi://localhost"
		handler = "proxy:unix:" + s.PHP + "|" + worker
	}
	// What a script flushes is sent at once. With no retry delay, the site is back as soon as PHP-FPM has restarted.
	w.open(`<Proxy "%s">`, worker)
	w.line("ProxySet flushpackets=on retry=0")
	w.close("</Proxy>")
	w.open(`<FilesMatch "(?i)\.php\z">`)
	w.line("SetHandler None")
	w.open(`<If "-f %%{REQUEST_FILENAME}">`)
	w.line(`SetHandler "%s"`, handler)
	w.close("</If>")
	w.close("</FilesMatch>")
	w.line("ProxyTimeout %d", s.TimeoutSec)
	if !l.KeepPHPLimits {
		w.line(`ProxyFCGISetEnvIf true PHP_VALUE "%s"`, s.phpValues())
	}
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
	// A WebSocket gets the longer of the visitor's timeout and the upstream's.
	w.line("Timeout %d", s.webSocketTimeoutSec())
	w.line("ProxyTimeout %d", s.TimeoutSec)
	w.line("ProxyPass %s !", ProbePath)
	w.line("ProxyPass %s !", ChallengePath)
	w.line(`IncludeOptional "%s"`, s.Include)
	w.line(`ProxyPass / "%s/" nocanon retry=0 upgrade=websocket responsefieldsize=%d`, up.URL, ResponseHeaderBytes)
	w.line(`ProxyPassReverse / "%s/"`, up.URL)
}
