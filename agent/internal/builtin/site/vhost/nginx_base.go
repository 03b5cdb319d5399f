package vhost

import (
	"bytes"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
)

const (
	// nginxBucketSize holds the longest domain. nginx's default may hold only 14 characters.
	nginxBucketSize = 512
	// nginxBucketOverhead is the space that a bucket needs in addition to a name: two pointers and a length.
	nginxBucketOverhead = 18
)

// nginxBase writes the settings of BaseFile. plain says that the agent's files take connections on the HTTP port.
func (l Layout) nginxBase(w *writer, plain bool) {
	if l.BucketSize == 0 {
		w.line("# Remove this line if you set it elsewhere.")
		w.line("server_names_hash_bucket_size %d;", nginxBucketSize)
	}
	if !l.SetsHeaderLimits {
		w.line("# nginx reads the start of every request with the default server's buffers. Remove this line if you set it elsewhere.")
		w.line("large_client_header_buffers 4 %d;", RequestHeaderBytes)
	}
	if !plain {
		return
	}
	w.line("# Where there is no default server, unknown names end here and not at a site.")
	w.open("server {")
	l.nginxListenLines(w, l.HTTP.Addresses)
	w.line("server_name y.invalid;")
	w.line("return 404;")
	w.close("}")
}

func (l Layout) nginxRefuseTLS(w *writer, names []string) {
	w.open("server {")
	l.nginxListenLines(w, l.HTTPS.Addresses)
	for _, name := range names {
		w.line("server_name %s;", l.nginxName(name))
	}
	if l.PlaceholderFile == "" {
		w.line("ssl_reject_handshake on;")
	} else {
		w.line(`ssl_certificate "%s";`, l.PlaceholderFile)
		w.line(`ssl_certificate_key "%s";`, l.PlaceholderFile)
	}
	// nginx takes this from the default server for every site on the address.
	w.line("ssl_protocols TLSv1.2 TLSv1.3;")
	w.line("return 421;")
	w.close("}")
}

var nginxOwnName = regexp.MustCompile(`\$server_name\b|\$\{server_name\}`)

// nginxDefault writes the copy of a default server. With the original's names, the copy would take their requests too.
func (l Layout) nginxDefault(w *writer, d Default) {
	w.open("server {")
	l.nginxListenLines(w, d.Addresses)
	w.line("server_name x.invalid;")
	for _, statement := range d.Body {
		if d.Name != "" && !strings.HasPrefix(d.Name, "~") {
			statement = nginxOwnName.ReplaceAllLiteralString(statement, strings.TrimPrefix(d.Name, "."))
		}
		w.line("%s", statement)
	}
	w.close("}")
}

func (l Layout) nginxListenLines(w *writer, addresses []Address) {
	for _, a := range addresses {
		options := ""
		if a.Port == l.HTTPSPort {
			options = l.nginxTLSOptions()
		}
		w.line("listen %s%s;", strings.TrimPrefix(a.String(), AnyHost+":"), options)
	}
}

// nginxListen makes a site listen on one of the two ports. All sites include the same file, because a site that lacked
// one of the others' addresses would be hidden there.
func (l Layout) nginxListen(w *writer, port int) {
	w.line("%s", nginxIncludeLine(l.nginxListenPath(port)))
}

func nginxIncludeLine(path string) string { return fmt.Sprintf(`include "%s";`, path) }

func (l Layout) nginxListenPath(port int) string {
	if port == l.HTTPSPort {
		return filepath.Join(l.HomeDir, "yakgate-listen-https")
	}
	return filepath.Join(l.HomeDir, "yakgate-listen-http")
}

func (l Layout) nginxListenFile(port int, addresses []Address, needed bool) SharedFile {
	file := SharedFile{Path: l.nginxListenPath(port), Included: true}
	if needed {
		w := newWriter()
		l.nginxListenLines(w, addresses)
		file.Content = w.Bytes()
	}
	return file
}

// Inline returns a configuration in which each include of this file is replaced by its content.
func (f SharedFile) Inline(config []byte) []byte {
	return bytes.ReplaceAll(config, []byte(nginxIncludeLine(f.Path)), f.Content)
}

// nginxName returns a name for server_name. A name that is too long for the operator's hash buckets becomes a regular
// expression, because nginx allows the bucket size to be set only once.
func (l Layout) nginxName(name string) string {
	if l.BucketSize == 0 || len(name)+nginxBucketOverhead <= l.BucketSize {
		return name
	}
	if parent, wildcard := strings.CutPrefix(name, "*"); wildcard {
		return "~" + regexp.QuoteMeta(parent) + "$"
	}
	return "~^" + regexp.QuoteMeta(name) + "$"
}
