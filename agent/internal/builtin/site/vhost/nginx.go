package vhost

import (
	"fmt"
	"slices"
	"strings"
)

func (l Layout) nginxSite(w *writer, s Site, names []string) {
	text := nginxConstants(w, s)
	w.open("server {")
	l.nginxListen(w, l.HTTPPort)
	if s.TLSFile != "" {
		l.nginxListen(w, l.HTTPSPort)
		if l.HTTP2 == HTTP2Directive {
			w.line("http2 on;")
		}
		w.line(`ssl_certificate "%s";`, s.TLSFile)
		w.line(`ssl_certificate_key "%s";`, s.TLSFile)
		w.line("ssl_protocols TLSv1.2 TLSv1.3;")
	}
	for _, name := range names {
		w.line("server_name %s;", l.nginxName(name))
	}
	w.line(`access_log "%s";`, s.AccessLog)
	w.line(`error_log "%s";`, s.ErrorLog)
	w.line("client_max_body_size %d;", s.MaxBody)
	w.line("large_client_header_buffers 4 %d;", RequestHeaderBytes)
	w.line("absolute_redirect off;") // The port and scheme that the visitor used may not be the server's.
	w.line("uninitialized_variable_warn off;")
	if s.Root != "" {
		w.line(`set $yak_root "%s";`, s.Root)
	}
	nginxHeaders(w, s, text)
	l.nginxOwnPaths(w, s)
	if s.PHP != "" {
		// nginx's own search for an index file refuses the other methods, which REST APIs and CORS use.
		w.line(`if ($request_method !~ "^(?:GET|HEAD|POST)$") { set $yak_index "%s${uri}index.php"; }`, s.Root)
		w.line(`if (-f $yak_index) { rewrite "/\z" "${uri}index.php"; }`)
	}
	l.nginxRules(w, s, text)
	if s.ProxyTo != "" {
		l.nginxProxy(w, s)
	} else {
		l.nginxFiles(w, s)
	}
	w.close("}")
}

// nginxTLSOptions returns the options of a listen line for TLS.
func (l Layout) nginxTLSOptions() string {
	if l.HTTP2 == HTTP2ListenOption {
		return " ssl http2"
	}
	return " ssl"
}

// nginxWordBytes is the longest text that is written as one word. nginx's parser takes 4 KiB.
const nginxWordBytes = 3900

var nginxEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// nginxConstants returns, for each header value and redirect target, what stands for it between quotes. nginx has no
// escape for "$", and limits the length of a word. Both are solved by constants, which this function declares with
// geo, the one directive that takes its value literally.
func nginxConstants(w *writer, s Site) map[string]string {
	declared := map[string]bool{}
	constant := func(name, value string) string {
		if !declared[name] {
			declared[name] = true
			w.line(`geo $%s { default "%s"; }`, name, nginxEscaper.Replace(value))
		}
		return "${" + name + "}"
	}
	var values []string
	for _, name := range s.headerNames() {
		values = append(values, s.Headers[name])
	}
	for _, r := range s.Redirects {
		values = append(values, r.To)
	}
	text := map[string]string{}
	for _, value := range values {
		word := nginxEscaper.Replace(value)
		if strings.Contains(word, "$") {
			word = strings.ReplaceAll(word, "$", constant("yak_dollar", "$"))
		}
		if len(word) > nginxWordBytes {
			word = ""
			for part := range slices.Chunk([]byte(value), nginxWordBytes/2) {
				word += constant("yak_"+digest(string(part)), string(part))
			}
		}
		text[value] = word
	}
	return text
}

func nginxHeaders(w *writer, s Site, text map[string]string) {
	replaced := s.headerNames()
	for _, name := range replaced {
		if value := s.Headers[name]; value != "" {
			w.line(`add_header %s "%s" always;`, name, text[value])
		}
	}
	if s.hsts() != "" {
		w.line(`if ($https) { set $yak_hsts "%s"; }`, s.hsts())
		w.line("add_header Strict-Transport-Security $yak_hsts always;")
		replaced = append(replaced, "Strict-Transport-Security")
	}
	for _, name := range replaced {
		if s.PHP != "" {
			w.line("fastcgi_hide_header %s;", name)
		} else if s.ProxyTo != "" {
			w.line("proxy_hide_header %s;", name)
		}
	}
}

// nginxOwnPaths answers the probe and ACME challenges. It must come before the rules, which its break skips.
func (l Layout) nginxOwnPaths(w *writer, s Site) {
	w.line(`if ($uri ~ "^%s") { break; }`, ownPaths)
	w.open("location = %s {", ProbePath)
	w.line("access_log off;")
	w.line("return 302 %s;", s.VersionURL())
	w.close("}")
	w.open("location ^~ %s {", ChallengePath)
	w.line(`alias "%s/";`, l.ChallengeDir)
	w.line("autoindex off;")
	w.line("auth_basic off;")
	w.line("allow all;")
	w.close("}")
}

// nginxRules writes the settings that can answer a request before the site's content does.
func (l Layout) nginxRules(w *writer, s Site, text map[string]string) {
	if s.Suspended {
		w.line("types { }")
		w.line("default_type text/plain;")
		w.line(`return 503 "%s";`, suspendedText)
	}
	if s.redirectsToHTTPS() {
		w.line("set $yak_scheme $scheme;")
		for _, name := range s.Uncovered {
			w.line(`if ($host ~ "^%s\z") { set $yak_scheme ""; }`, hostPattern(name))
		}
		w.line("if ($yak_scheme = http) { return 301 https://$host%s$request_uri; }", l.httpsPortSuffix())
	}
	networks, patterns := s.denied()
	for _, pattern := range patterns {
		w.line(`if ($uri ~ "%s") { return 403; }`, pattern)
	}
	if len(s.Redirects) > 0 {
		w.line("set $yak_request $host$request_uri;")
	}
	for _, r := range s.Redirects {
		target := text[r.To] + "$1"
		if keepsQuery(r) {
			target += "$is_args$args"
		}
		w.line(`if ($yak_request ~ "^%s%s") { return %d "%s"; }`, hostPattern(r.Host), redirectPattern(r), r.Status, target)
	}
	for _, network := range networks {
		w.line("deny %s;", network)
	}
	if s.PasswordFile != "" {
		w.line(`auth_basic "%s";`, authRealm)
		w.line(`auth_basic_user_file "%s";`, s.PasswordFile)
	}
}

// nginxInclude comes after the server's own settings, and before the locations that the operator may want to override.
func nginxInclude(w *writer, s Site) {
	// As a pattern, the path may match no file. The pattern is in the folder's name, because one in the file's name
	// would make nginx list every site's file once for each site.
	last := strings.LastIndex(s.Include, "/") - 1
	w.line(`include "%s[%s]%s";`, s.Include[:last], s.Include[last:last+1], s.Include[last+1:])
}

func (l Layout) nginxFiles(w *writer, s Site) {
	w.line("root $yak_root;")
	w.line(`disable_symlinks if_not_owner "from=%s";`, l.SitesDir)
	if !l.FollowOwnedLinks {
		l.nginxConfineLinks(w, s)
	}
	w.line("autoindex off;")
	if s.PHP == "" {
		w.line("index index.html;")
	} else {
		l.nginxFastCGI(w, s)
	}
	w.line(`location ~ "%s" { return 403; }`, hiddenPaths)
	nginxInclude(w, s)
	if s.PHP != "" {
		// A missing script is the application's to answer, unless it is /index.php or lies under a file, as in /a.jpg/b.php.
		nginxScripts(w, s, `^/(?!index\.php)[^.]*\.php(?:/|\z)`, "/index.php$is_args$args")
		nginxScripts(w, s, `\.php(?:/|\z)`, "=404")
	}
	w.line(`location ~ "%s" { return 403; }`, sourceFiles)
	// nginx has no type for JavaScript modules, and browsers refuse one without it.
	w.line(`location ~ "\.mjs\z" { types { } default_type text/javascript; }`)
}

func nginxScripts(w *writer, s Site, pattern, ifMissing string) {
	address := s.PHP
	if strings.HasPrefix(address, "/") {
		address = "unix:" + address
	}
	w.open(`location ~* "%s" {`, pattern)
	w.line("set $yak_path_info $fastcgi_path_info;") // try_files changes the URI that it is taken from.
	w.line("try_files $fastcgi_script_name %s;", ifMissing)
	w.line(`fastcgi_pass "%s";`, address)
	w.close("}")
}

// nginxConfineLinks refuses a file whose real path is outside the site's folder. nginx can resolve only its root, so
// the root points at the sites folder and at the file for a moment. These lines run again for an index file.
func (l Layout) nginxConfineLinks(w *writer, s Site) {
	w.line("# A link may not lead out of the site's folder.")
	w.line(`set $yak_root "%s";`, l.SitesDir)
	w.line("set $yak_sites $realpath_root;")
	w.line(`set $yak_root "%s";`, s.Root)
	if s.PHP != "" {
		w.line(`if ($uri ~ "(?is)^(.+?\.php)/") { set $yak_root "%s$1"; }`, s.Root)
	}
	w.line(`if (-e "%s$uri") { set $yak_root "%[1]s$uri"; }`, s.Root)
	w.line(`set $yak_real "";`)
	w.line(`if (-e $yak_root) { set $yak_real "$yak_sites/$realpath_root/"; }`)
	w.line(`set $yak_root "%s";`, s.Root)
	w.line(`if ($yak_real !~ "^\z|^(.+)/\1%s/") { return 403; }`, literal(strings.TrimPrefix(s.Folder, l.SitesDir)))
}

// nginxFastCGI writes the settings for the whole server, so that the operator's own locations inherit them.
func (l Layout) nginxFastCGI(w *writer, s Site) {
	w.line("index index.php index.html /index.php;")
	w.line("try_files $uri $uri/ /index.php$is_args$args;")
	w.line(`fastcgi_split_path_info "(?is)^(.+?\.php)(/.*)\z";`)
	w.line("include fastcgi_params;")
	// Debian's fastcgi_params leave the port out of the host, and applications build their URLs from it.
	w.line(`if ($http_host ~ "(:[0-9]+)\z") { set $yak_port $1; }`)
	w.line("fastcgi_param HTTP_HOST $host$yak_port;")
	// With the real path, PHP's opcode cache sees a new release as soon as a link to it is switched.
	w.line("fastcgi_param DOCUMENT_ROOT $realpath_root;")
	w.line("fastcgi_param SCRIPT_FILENAME $realpath_root$fastcgi_script_name;")
	w.line("fastcgi_param PATH_INFO $yak_path_info if_not_empty;")
	w.line(`fastcgi_param HTTP_PROXY "";`)
	if !l.KeepPHPLimits {
		w.line(`fastcgi_param PHP_VALUE "%s";`, s.phpValues())
	}
	nginxTimeouts(w, "fastcgi", s.TimeoutSec)
	nginxBuffers(w, "fastcgi")
}

func nginxTimeouts(w *writer, module string, seconds int) {
	w.line("%s_read_timeout %ds;", module, seconds)
	w.line("%s_send_timeout %ds;", module, seconds)
}

// nginxBuffers sets every size that nginx compares with the header buffer, so that none of the operator's conflicts.
func nginxBuffers(w *writer, module string) {
	w.line("%s_buffer_size %d;", module, ResponseHeaderBytes)
	w.line("%s_buffers 16 %d;", module, ResponseHeaderBytes/4)
	w.line("%s_busy_buffers_size %d;", module, ResponseHeaderBytes)
	w.line("%s_temp_file_write_size %d;", module, ResponseHeaderBytes)
}

func (l Layout) nginxProxy(w *writer, s Site) {
	const webSocketLocation = "/.yakgate-websocket"
	up := s.Upstream()
	w.line("if ($http_x_yakgate_via ~ %s) { return 403; }", l.via(s))
	forward := fmt.Sprintf(`proxy_pass "%s";`, up.URL)
	if up.Named {
		w.line("# Through a variable the name is looked up for each request, so nginx starts without it.")
		w.line("resolver %s;", strings.Join(l.Resolvers, " "))
		w.line("resolver_timeout 5s;")
		w.line(`set $yak_upstream "%s";`, up.URL)
		forward = "proxy_pass $yak_upstream;"
	}
	if up.TLS {
		w.line("proxy_ssl_server_name on;")
		w.line("proxy_ssl_verify on;")
		w.line("proxy_ssl_verify_depth 4;")
		w.line(`proxy_ssl_trusted_certificate "%s";`, l.UpstreamRoots)
	} else {
		w.line("proxy_set_header Host $http_host;")
	}
	w.line("proxy_http_version 1.1;")
	w.line("proxy_set_header Upgrade $http_upgrade;")
	w.line("proxy_set_header Connection $http_connection;")
	w.line("proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;")
	w.line("proxy_set_header X-Forwarded-Host $http_host;")
	w.line("proxy_set_header X-Forwarded-Proto $scheme;")
	w.line(`proxy_set_header %s "$http_x_yakgate_via %s";`, viaHeader, l.via(s))
	nginxTimeouts(w, "proxy", s.TimeoutSec)
	nginxBuffers(w, "proxy")
	nginxInclude(w, s)
	w.open("location / {")
	w.line("if ($http_upgrade ~* ^websocket$) { rewrite ^ %s last; }", webSocketLocation)
	w.line("proxy_buffering off;") // Server-sent events must not wait for a buffer to fill.
	w.line("%s", forward)
	w.close("}")
	w.open("location = %s {", webSocketLocation)
	w.line("internal;")
	nginxTimeouts(w, "proxy", s.webSocketTimeoutSec())
	w.line(`proxy_pass "%s$request_uri";`, up.URL)
	w.close("}")
}
