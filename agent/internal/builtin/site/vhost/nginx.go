package vhost

import "strings"

func (l Layout) nginxSite(w *writer, s Site, names []string) {
	w.open("server {")
	l.nginxListen(w, l.HTTPPort, "")
	if s.TLSFile != "" {
		l.nginxListen(w, l.HTTPSPort, " ssl")
		w.line(`ssl_certificate "%s";`, s.TLSFile)
		w.line(`ssl_certificate_key "%s";`, s.TLSFile)
		w.line("ssl_protocols TLSv1.2 TLSv1.3;")
	}
	for _, name := range names {
		w.line("server_name %s;", l.nginxName(name))
	}
	w.line(`access_log "%s";`, s.AccessLog)
	w.line(`error_log "%s";`, s.ErrorLog)
	w.open("location = %s {", ProbePath)
	w.line("access_log off;")
	w.line("return 302 %s;", s.VersionURL())
	w.close("}")
	w.open("location ^~ %s {", ChallengePath)
	w.line(`alias "%s/";`, l.ChallengeDir)
	w.line("autoindex off;")
	w.close("}")
	if s.ProxyTo != "" {
		l.nginxProxy(w, s)
	} else {
		l.nginxFiles(w, s)
	}
	w.close("}")
}

func (l Layout) nginxFiles(w *writer, s Site) {
	links := "on"
	if l.FollowOwnedLinks {
		links = "if_not_owner"
	}
	w.line(`root "%s";`, s.Root)
	w.line(`disable_symlinks %s "from=%s";`, links, l.SitesDir)
	w.line("autoindex off;")
	w.line(`location ~ /\.(?!well-known/) { return 403; }`)
	if s.PHP == "" {
		w.line("index index.html;")
		w.line(`location ~* \.ph(p|ar|tml)$ { return 403; }`)
		return
	}
	address := s.PHP
	if strings.HasPrefix(address, "/") {
		address = "unix:" + address
	}
	w.line("index index.php index.html;")
	w.line("location / { try_files $uri $uri/ /index.php$is_args$args; }")
	w.open(`location ~* \.php$ {`)
	w.line("try_files $uri =404;")
	w.line(`fastcgi_pass "%s";`, address)
	w.line("include fastcgi_params;")
	w.line("fastcgi_param SCRIPT_FILENAME $document_root$fastcgi_script_name;")
	w.line(`fastcgi_param HTTP_PROXY "";`)
	w.close("}")
}

func (l Layout) nginxProxy(w *writer, s Site) {
	up := s.Upstream()
	w.open("location / {")
	w.line("if ($http_x_yakgate_via ~ %s) { return 403; }", l.via(s))
	if up.Named {
		w.line("# Through a variable the name is looked up for each request, so nginx starts without it.")
		w.line("resolver %s;", strings.Join(l.Resolvers, " "))
		w.line("resolver_timeout 5s;")
		w.line(`set $yak_upstream "%s";`, up.URL)
		w.line("proxy_pass $yak_upstream;")
	} else {
		w.line(`proxy_pass "%s";`, up.URL)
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
	w.close("}")
}
