package vhost

import (
	"net"
	"regexp"
	"strconv"
	"strings"
)

const (
	// nginxBucketSize holds the longest domain. nginx's default may hold only 14 characters.
	nginxBucketSize = 512
	// nginxBucketOverhead is the space that a bucket needs in addition to a name: two pointers and a length.
	nginxBucketOverhead = 18
)

func (l Layout) nginxBase(w *writer) {
	if l.BucketSize == 0 {
		w.line("# Remove this line if you set it elsewhere.")
		w.line("server_names_hash_bucket_size %d;", nginxBucketSize)
	}
	w.line("# Where there is no default server, unknown names end here and not at a site.")
	w.open("server {")
	l.nginxListen(w, l.HTTPPort, "")
	w.line("server_name y.invalid;")
	w.line("return 404;")
	w.close("}")
}

func (l Layout) nginxListen(w *writer, port int, options string) {
	if l.Address != "" {
		w.line("listen %s%s;", net.JoinHostPort(l.Address, strconv.Itoa(port)), options)
		return
	}
	w.line("listen %d%s;", port, options)
	if l.IPv6 {
		w.line("listen [::]:%d%s;", port, options)
	}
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
