package redisstore

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Options says where Redis is, and how much to ask of it.
type Options struct {
	// URL has one of the forms in docs/operate/redis.md.
	URL        string
	Durability Durability
	// CAFile replaces the system's roots. CertFile and KeyFile are a client
	// certificate. All are PEM, and need a rediss URL.
	CAFile, CertFile, KeyFile string
	// Logger may be nil.
	Logger *slog.Logger
}

// Durability is what a commit waits for before it is acknowledged.
type Durability string

const (
	// Memory waits for the primary alone. It is the default.
	Memory Durability = "memory"
	// Replica also waits for one replica.
	Replica Durability = "replica"
	// All waits for every replica that could be promoted, and for their disks
	// where Redis can tell.
	All Durability = "all"
)

// ParseDurability reads the name of a level. No name means Memory.
func ParseDurability(name string) (Durability, error) {
	switch d := Durability(strings.ToLower(strings.TrimSpace(name))); d {
	case "":
		return Memory, nil
	case Memory, Replica, All:
		return d, nil
	}
	return "", fault.Field("durability", "%q is not a level; use memory, replica or all", name)
}

type deployment int

const (
	standalone deployment = iota
	sentinel
	cluster
)

type login struct{ user, password string }

// target is a parsed URL.
type target struct {
	deployment    deployment
	secure        bool
	addrs         []string
	login         login
	sentinelLogin login
	master        string
	db            int
	prefix        string
}

var (
	hostPattern   = regexp.MustCompile(`^[\w.:%-]+$`)
	prefixPattern = regexp.MustCompile(`^[\w.:-]{1,64}$`)
)

// badURL never quotes the URL: in a mistyped one, any part may be the password.
func badURL(format string, args ...any) error {
	return fault.Field("store", "the Redis URL "+format, args...)
}

func parseURL(text string) (target, error) {
	t := target{prefix: "yakgate:"}
	scheme, rest, found := strings.Cut(strings.TrimSpace(text), "://")
	base, kind, hasKind := strings.Cut(strings.ToLower(scheme), "+")
	t.deployment = map[string]deployment{"sentinel": sentinel, "cluster": cluster}[kind]
	t.secure = base == "rediss"
	if !found || (base != "redis" && !t.secure) || (hasKind && t.deployment == standalone) {
		return t, badURL("must begin with redis://, redis+sentinel:// or redis+cluster://, " +
			"or with rediss in place of redis for TLS")
	}
	if at := strings.LastIndexByte(rest, '@'); at >= 0 {
		u, err := url.Parse("redis://" + rest[:at] + "@host")
		if err != nil || strings.ContainsAny(rest[:at], "/?#") {
			return t, badURL("has a user or password with a character that must be percent-encoded, such as / ? # @ or %%")
		}
		t.login.user = u.User.Username()
		t.login.password, found = u.User.Password()
		if !found {
			return t, badURL("has no colon before its @; write user:password@ or :password@")
		}
		rest = rest[at+1:]
	}
	rest, query, _ := strings.Cut(rest, "?")
	hosts, path, _ := strings.Cut(rest, "/")
	if err := t.parseHosts(hosts); err != nil {
		return t, err
	}
	if err := t.parsePath(strings.TrimSuffix(path, "/")); err != nil {
		return t, err
	}
	err := t.parseQuery(query)
	return t, err
}

func (t *target) parseHosts(hosts string) error {
	for addr := range strings.SplitSeq(hosts, ",") {
		if !strings.Contains(addr, ":") || strings.HasSuffix(addr, "]") {
			if t.deployment == sentinel {
				addr += ":26379"
			} else {
				addr += ":6379"
			}
		}
		host, port, err := net.SplitHostPort(addr)
		n, badPort := strconv.ParseUint(port, 10, 16)
		if err != nil || badPort != nil || n == 0 || !hostPattern.MatchString(host) {
			return badURL("needs each address as host or host:port")
		}
		t.addrs = append(t.addrs, net.JoinHostPort(host, port))
	}
	if t.deployment == standalone && len(t.addrs) > 1 {
		return badURL("has several addresses; begin it with redis+sentinel:// or redis+cluster://")
	}
	return nil
}

func (t *target) parsePath(path string) error {
	if t.deployment == sentinel {
		var err error
		t.master, path, _ = strings.Cut(path, "/")
		t.master, err = url.PathUnescape(t.master)
		if err != nil || t.master == "" {
			return badURL("must give Sentinel's name for the primary, as in redis+sentinel://host:26379/NAME")
		}
	}
	if path == "" {
		return nil
	}
	db, err := strconv.ParseUint(path, 10, 16)
	if err != nil {
		return badURL("must end with a database number, or with none")
	}
	t.db = int(db)
	if db != 0 && t.deployment == cluster {
		return badURL("names a database, and a Cluster has only one; use ?prefix= to share it")
	}
	return nil
}

func (t *target) parseQuery(query string) error {
	values, err := url.ParseQuery(query)
	if err != nil {
		return badURL("has an option with a character that must be percent-encoded")
	}
	for name := range values {
		switch value := values.Get(name); {
		case name == "prefix":
			t.prefix = value
			if !prefixPattern.MatchString(value) {
				return badURL("needs a prefix of 1 to 64 letters, digits and _ . : -")
			}
		case name == "sentinel_username" && t.deployment == sentinel:
			t.sentinelLogin.user = value
		case name == "sentinel_password" && t.deployment == sentinel:
			t.sentinelLogin.password = value
		default:
			return badURL("has an unknown option; it takes prefix, " +
				"and for Sentinel also sentinel_username and sentinel_password")
		}
	}
	return nil
}

// tlsConfig is nil for a URL without TLS.
func (o Options) tlsConfig(secure bool) (*tls.Config, error) {
	if !secure {
		if o.CAFile+o.CertFile+o.KeyFile != "" {
			return nil, badURL("does not use TLS, but certificate files are set; begin it with rediss")
		}
		return nil, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if o.CAFile != "" {
		pem, err := os.ReadFile(o.CAFile)
		if err != nil {
			return nil, fault.New(fault.InvalidArgs, "cannot read the CA file for Redis: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(withoutBOM(pem)) {
			return nil, fault.New(fault.InvalidArgs, "the CA file for Redis, %s, holds no PEM certificate", o.CAFile)
		}
	}
	if o.CertFile+o.KeyFile != "" {
		if _, err := o.clientCertificate(nil); err != nil {
			return nil, err
		}
		config.GetClientCertificate = o.clientCertificate
	}
	return config, nil
}

// clientCertificate reads the files for each connection, so that they can be renewed.
func (o Options) clientCertificate(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	cert, certErr := os.ReadFile(o.CertFile)
	key, keyErr := os.ReadFile(o.KeyFile)
	pair, err := tls.X509KeyPair(withoutBOM(cert), withoutBOM(key))
	if err = cmp.Or(certErr, keyErr, err); err != nil {
		return nil, fault.New(fault.InvalidArgs, "a client certificate for Redis needs a certificate file and its key file: %w", err)
	}
	return &pair, nil
}

func withoutBOM(text []byte) []byte { return bytes.TrimPrefix(text, []byte("\uFEFF")) }
