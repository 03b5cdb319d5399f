package vhost

import (
	"maps"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// The wildcards of an Address.
const (
	// AnyHost is every IPv4 address for nginx, and every address for Apache.
	AnyHost = "*"
	// AnyIPv6Host is every IPv6 address.
	AnyIPv6Host = "::"
	// AnyPort is for Apache's virtual hosts.
	AnyPort = 0
)

// Address is where a server block or virtual host takes requests.
type Address struct {
	Host string
	Port int
}

// String returns the address as both web servers accept it.
func (a Address) String() string {
	if a.Port == AnyPort {
		return net.JoinHostPort(a.Host, "*")
	}
	return net.JoinHostPort(a.Host, strconv.Itoa(a.Port))
}

// Placement says how the sites fit among the operator's own server blocks or virtual hosts.
type Placement struct {
	// ConfigDir holds the sites' files, and HomeDir the web server's main file.
	ConfigDir, HomeDir string
	HTTP, HTTPS        Port
	// Defaults are the operator's default servers that the web server reads after the agent's files.
	Defaults []Default
	// PlaceholderFile holds the certificate that a name without one is shown. It is empty if the web server can refuse
	// the handshake instead.
	PlaceholderFile string
	// NeedsListen says that the operator's Apache does not listen on the HTTPS port.
	NeedsListen bool
	// LoadsSSL says that the operator's Apache loads mod_ssl.
	LoadsSSL bool
	// ServerLimit is the value to give Apache's directive of that name, or 0 to leave it.
	ServerLimit int
	// SetsHeaderLimits says that the operator has limited the size of request headers for the whole web server.
	SetsHeaderLimits bool
}

// Port lists the addresses at which the sites take one protocol.
type Port struct {
	Addresses []Address
	// Pinned says that nginx must go on listening there even with no site, because a reload would fail otherwise.
	Pinned bool
}

// Default is an operator's block that is the default server of some addresses only because it is their first.
type Default struct {
	Addresses []Address
	// Name is the block's first name. Body is its statements, without those that give its addresses and names.
	Name string
	Body []string
}

const (
	// DefaultsFile holds the copies of the operator's default servers. It comes before BaseFile.
	DefaultsFile = FilePrefix + "base-default.conf"
	// LimitsFile holds Apache's limits. It comes before the operator's files, because a virtual host inherits only the
	// limits that were read before it. It seldom changes, so its age tells whether Apache started with it.
	LimitsFile = "000-0-yakgate-limits.conf"
	// PlaceholderName is the name of the default server for HTTPS, and of its certificate.
	PlaceholderName = "no-certificate.invalid"
	// refusedName is the first name of the blocks that refuse HTTPS, and the stem of their files. It is no valid domain.
	refusedName = "_refused"
)

// SharedFile is a file that belongs to all sites.
type SharedFile struct {
	Path string
	// Content is nil if the file must not exist.
	Content []byte
	// Private says that the content is the operator's, and may hold secrets.
	Private bool
	// Included says that the file is outside ConfigDir, and that each site includes it.
	Included bool
}

// Shared returns the files that a host with these sites needs besides the sites' own. Each file depends only on those
// before it.
func (l Layout) Shared(sites []Site) []SharedFile {
	inConfigDir := func(name string) string { return filepath.Join(l.ConfigDir, name) }
	secure := l.ServesTLS(sites)
	files := []SharedFile{
		{Path: inConfigDir(DefaultsFile), Content: l.defaults(len(sites) > 0 || l.HTTP.Pinned, secure), Private: true},
		{Path: inConfigDir(BaseFile), Content: l.base(sites)},
	}
	if l.Server == Nginx {
		files = append(files,
			l.nginxListenFile(l.HTTPPort, l.HTTP.Addresses, len(sites) > 0),
			l.nginxListenFile(l.HTTPSPort, l.HTTPS.Addresses, secure && len(sites) > 0),
		)
	} else {
		files = append(files, SharedFile{Path: inConfigDir(LimitsFile), Content: l.apacheLimits(len(sites) > 0)})
	}
	if names := shadowedNames(sites); len(names) > 0 {
		refused := groups(append([]string{refusedName}, names...))
		for _, name := range slices.Sorted(maps.Keys(refused)) {
			w := newWriter()
			w.line("# These names have no certificate, and another site's wildcard must not answer for them.")
			l.refuseTLS(w, refused[name])
			files = append(files, SharedFile{Path: inConfigDir(name), Content: w.Bytes()})
		}
	}
	return files
}

// ServesTLS reports whether the agent's files take connections on the HTTPS port, on a host with these sites.
func (l Layout) ServesTLS(sites []Site) bool {
	return l.HTTPS.Pinned || slices.ContainsFunc(sites, func(s Site) bool { return s.TLSFile != "" })
}

func (l Layout) base(sites []Site) []byte {
	secure := l.ServesTLS(sites)
	if len(sites) == 0 && !l.HTTP.Pinned && !secure {
		return nil
	}
	w := newWriter()
	if l.Server == Nginx {
		l.nginxBase(w, len(sites) > 0 || l.HTTP.Pinned)
	} else {
		l.apacheBase(w, sites)
	}
	if secure {
		w.line("# Where there is no default server, HTTPS for a name with no certificate ends here and not at a site.")
		l.refuseTLS(w, []string{PlaceholderName})
	}
	return w.Bytes()
}

func (l Layout) refuseTLS(w *writer, names []string) {
	if l.Server == Nginx {
		l.nginxRefuseTLS(w, names)
	} else {
		l.apacheRefuseTLS(w, names)
	}
}

// defaults returns DefaultsFile. Neither web server can name another block as the default of an address, and the agent
// does not edit the operator's files. So a copy of the operator's block takes the first place.
func (l Layout) defaults(plain, secure bool) []byte {
	w := newWriter()
	empty := w.Len()
	for _, d := range l.Defaults {
		d.Addresses = slices.DeleteFunc(slices.Clone(d.Addresses), func(a Address) bool {
			return a.Port == l.HTTPSPort && !secure || a.Port != l.HTTPSPort && !plain
		})
		if len(d.Addresses) == 0 {
			continue
		}
		w.line("# This is a copy of your default server, which is read after the sites. It gets the requests for unknown names.")
		if l.Server == Nginx {
			l.nginxDefault(w, d)
		} else {
			apacheDefault(w, d)
		}
	}
	if w.Len() == empty {
		return nil
	}
	return w.Bytes()
}

// shadowedNames returns, sorted, the names that have no certificate and that a wildcard with a certificate matches.
func shadowedNames(sites []Site) []string {
	secured := map[string]bool{}
	for _, s := range sites {
		for _, name := range s.Names {
			secured[name] = secured[name] || s.TLSFile != ""
		}
	}
	var shadowed []string
	for name, hasCertificate := range secured {
		for parent, more := name, !hasCertificate; more; {
			_, parent, more = strings.Cut(parent, ".")
			if secured["*."+parent] {
				shadowed = append(shadowed, name)
				break
			}
		}
	}
	slices.Sort(shadowed)
	return shadowed
}

func joinAddresses(addresses []Address) string {
	words := make([]string, len(addresses))
	for i, a := range addresses {
		words[i] = a.String()
	}
	return strings.Join(words, " ")
}
