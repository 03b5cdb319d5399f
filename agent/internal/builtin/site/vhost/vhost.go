// Package vhost turns sites into the configuration files of nginx or Apache. It does no I/O, and equal sites give
// equal bytes. It escapes the values of a site's settings. Names and file paths need no escaping, because commandspec
// validates a customer's, and package site the operator's.
package vhost

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/commandspec"
)

// Server is a web server, by its service's name.
type Server string

// The web servers.
const (
	Nginx  Server = "nginx"
	Apache Server = "apache"
)

const (
	// FilePrefix puts the agent's files after the operator's. The first server on
	// a port is its default, and in Apache the first that matches a name wins.
	FilePrefix = "zz-yakgate-"
	// BaseFile holds what the sites share, and comes before them.
	BaseFile = FilePrefix + "base.conf"
	// ProbePath is where every site redirects to its VersionURL.
	ProbePath = "/.well-known/yakgate-site"
	// ChallengePath is where every site serves the Layout's ChallengeDir.
	ChallengePath = "/.well-known/acme-challenge/"

	marker = "# Written by yak-agent (format 2). Edits are lost at the next change.\n"
	// viaHeader lets a proxy site recognise a request that it has already forwarded.
	// A proxy loop would use up the connections of every site.
	viaHeader = "X-Yakgate-Via"
)

// Owns reports whether this package generated a file's content.
func Owns(content []byte) bool { return bytes.HasPrefix(content, []byte("# Written by yak-agent ")) }

// HTTP2 says how a web server is told to speak HTTP/2.
type HTTP2 int

const (
	// NoHTTP2 is a server that lacks the module.
	NoHTTP2 HTTP2 = iota
	// HTTP2ListenOption is nginx before 1.25.1, where HTTP/2 is an option of the port.
	HTTP2ListenOption
	// HTTP2Directive is a later nginx, or Apache.
	HTTP2Directive
)

// Layout is what sites need to know of their host.
type Layout struct {
	Server Server
	// Host distinguishes this machine from others in a chain of proxies.
	Host string
	// Address is the IP address to listen on, or empty for all.
	Address             string
	IPv6                bool
	HTTPPort, HTTPSPort int
	SitesDir            string
	ChallengeDir        string
	FollowOwnedLinks    bool
	KeepPHPLimits       bool
	HTTP2               HTTP2
	// UpstreamRoots is the file of CAs that are trusted for https upstreams.
	UpstreamRoots string
	// Resolvers and BucketSize are for nginx. BucketSize is 0 if the operator set none.
	Resolvers  []string
	BucketSize int
	// ModulesDir is for Apache.
	ModulesDir string
	Placement
}

// Site is one site, with absolute paths.
type Site struct {
	// Names are the domain and then its aliases.
	Names []string
	// Folder holds the site's files. Root is the part of Folder that is served.
	Folder, Root string
	// PHP is the path of a socket, or host:port.
	PHP string
	// ProxyTo is scheme://host:port.
	ProxyTo string
	// TLSFile holds the chain and the key.
	TLSFile             string
	AccessLog, ErrorLog string
	// Uncovered are the names that the certificate does not cover.
	Uncovered []string
	// Include is the file of the operator's own directives. IncludeSHA256 is its hash, once they have edited it.
	Include, IncludeSHA256 string
	// PasswordFile lists the users who may sign in. It is empty for a site that is open to all.
	PasswordFile string
	// SiteSettings have their defaults filled in.
	commandspec.SiteSettings
}

// firstFormat reports whether the site still has the files that v0.1.0 wrote. Every later site has an include file.
func (s Site) firstFormat() bool { return s.Include == "" }

// Marker returns the name of the file by which Apache recognises the site's Folder.
func (s Site) Marker() string { return ".yakgate-" + digest(s.Names[0])[:12] }

// Stem returns a form of a domain for use in file names. No two domains have the same stem.
func Stem(domain string) string {
	stem := strings.Replace(domain, "*", "_", 1)
	if len(stem) > 128 {
		return stem[:100] + "_" + digest(domain)
	}
	return stem
}

// SampleHost returns a host name that matches a name or wildcard, and matches no other site.
func SampleHost(name string) string {
	return strings.Replace(name, "*", "_", 1)
}

// VersionURL returns the URL that the site redirects ProbePath to. It is unique to this version of this site.
func (s Site) VersionURL() string {
	version, _ := json.Marshal(s) // Every field can be encoded.
	if s.firstFormat() {
		version = fmt.Appendf(nil, "{%q %q %q %q %q %q %q}", s.Names, s.Root, s.PHP, s.ProxyTo, s.TLSFile, s.AccessLog, s.ErrorLog)
	}
	return "http://" + digest(string(version)) + ".invalid/"
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:12])
}

// FileNames lists the files that Files makes for a site with these names.
func FileNames(names []string) []string {
	return slices.Collect(maps.Keys(groups(names)))
}

// groups spreads a site's names over files, so that reading the files in order
// gives exact names first, and then wildcards from the most specific.
func groups(names []string) map[string][]string {
	files := map[string][]string{}
	for _, name := range names {
		rank := "site"
		if commandspec.IsWildcard(name) {
			rank = "wild" + strconv.Itoa(999-strings.Count(name, "."))
		}
		file := FilePrefix + rank + "-" + Stem(names[0]) + ".conf"
		files[file] = append(files[file], name)
	}
	return files
}

// Files returns a site's files by name.
func (l Layout) Files(s Site) map[string][]byte {
	files := map[string][]byte{}
	for file, names := range groups(s.Names) {
		w := newWriter()
		if l.Server == Nginx {
			l.nginxSite(w, s, names)
		} else {
			l.apacheSite(w, s, names)
		}
		files[file] = w.Bytes()
	}
	return files
}

func (l Layout) via(s Site) string { return digest(l.Host + " " + s.Names[0]) }

// Upstream is where a proxy site sends its requests.
type Upstream struct {
	URL string
	TLS bool
	// Named says that the host must be looked up in DNS.
	Named bool
}

// Upstream returns the zero value if the site is not a proxy.
func (s Site) Upstream() Upstream {
	u, err := url.Parse(s.ProxyTo)
	if err != nil || u.Host == "" {
		return Upstream{}
	}
	if u.Hostname() == "localhost" && u.Scheme == "http" {
		// nginx's resolver does not read the hosts file.
		u.Host = net.JoinHostPort("127.0.0.1", u.Port())
	}
	_, err = netip.ParseAddr(u.Hostname())
	return Upstream{URL: u.String(), TLS: u.Scheme == "https", Named: err != nil}
}

// writer indents the lines of a file by their blocks.
type writer struct {
	bytes.Buffer
	depth int
}

func newWriter() *writer {
	w := &writer{}
	w.WriteString(marker)
	return w
}

func (w *writer) line(format string, args ...any) {
	fmt.Fprintf(w, "%s%s\n", strings.Repeat("    ", w.depth), fmt.Sprintf(format, args...))
}

func (w *writer) open(format string, args ...any) {
	w.line(format, args...)
	w.depth++
}

func (w *writer) close(line string) {
	w.depth--
	w.line("%s", line)
}
