package datastore

import (
	"cmp"
	"maps"
	"net"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// The kinds that need no program.
const (
	redisKind    = "redis"
	postgresKind = "postgresql"
)

// Config is a host's datastores, by name. Nil is valid.
type Config map[string]Settings

// Settings say where one datastore is. It has either a URL or a Program.
type Settings struct {
	// Kind is derived from the URL's scheme. It is required with a Program.
	Kind string `yaml:"kind"`
	URL  string `yaml:"url"`
	// PasswordFile is read for each connection, so a new password needs no restart.
	PasswordFile string `yaml:"password_file"`
	// CAFile replaces the system's roots for a connection over TLS.
	CAFile string `yaml:"ca_file"`
	// Program is the command line of an adapter for any other kind of datastore.
	Program []string `yaml:"program"`
	// Service has no default: a guess could restart another instance.
	Service string `yaml:"service"`
	// Actions are those that DATASTORE_ACTION may run.
	Actions []string `yaml:"actions"`
	// ClusterID, ClusterDisplayName and NodeID override what the datastore reports.
	ClusterID          string `yaml:"cluster_id"`
	ClusterDisplayName string `yaml:"cluster_display_name"`
	NodeID             string `yaml:"node_id"`
}

// New checks the settings. It reads no file and makes no connection. The Set keeps its records under stateDir.
func New(config Config, stateDir string) (*Set, error) {
	if len(config) > Datastores {
		return nil, fault.Field("datastores", "there are %d, and the limit is %d", len(config), Datastores)
	}
	set := new(Set)
	for _, name := range slices.Sorted(maps.Keys(config)) {
		taken := slices.ContainsFunc(set.stores, func(s store) bool { return strings.EqualFold(s.configured.GetName(), name) })
		if taken || !isName(name, 64, "-_") {
			return nil, fault.Field("datastores", "%.80q must be a name of its own, of up to 64 letters, digits, - and _", name)
		}
		s, err := config[name].open(name, stateDir)
		if err != nil {
			return nil, err
		}
		set.stores = append(set.stores, s)
	}
	return set, nil
}

func (s Settings) open(name, stateDir string) (_ store, err error) {
	at := "datastores." + name
	given := &agentv1.Datastore{
		Name: name, Kind: strings.ToLower(strings.TrimSpace(s.Kind)),
		Actions:   slices.Compact(slices.Sorted(slices.Values(s.Actions))),
		ClusterId: s.ClusterID, ClusterDisplayName: s.ClusterDisplayName, NodeId: s.NodeID,
	}
	if err := checkShortLines(given.GetKind(), s.ClusterID, s.ClusterDisplayName, s.NodeID); err != nil {
		return store{}, fault.Field(at, "%w", err)
	}
	if s.Service != "" {
		given.Service, err = commandspec.ServiceName(s.Service)
		if err != nil {
			return store{}, fault.Field(at, "%w", err)
		}
	}
	if len(s.Program) > 0 {
		return store{given, program(s.Program)}, s.checkProgram(at)
	}
	to, err := s.target(at)
	if err != nil {
		return store{}, err
	}
	var d driver
	var known []string
	kind := redisKind
	switch to.url.Scheme {
	case "redis", "rediss", "unix":
		ids := &clusterIDFile{path: filepath.Join(stateDir, "datastores", strings.ToLower(name)+".json")}
		d = redis{target: to, ids: ids, hasClusterID: s.ClusterID != ""}
		known = []string{redisPromote, redisSave}
		err = checkRedis(to)
	case "postgres", "postgresql":
		kind = postgresKind
		known = []string{postgresCheckpoint, postgresPromote}
		d, err = newPostgres(to)
	default:
		return store{}, fault.Field(at+".url", "must begin with redis://, rediss://, unix:// or postgresql://; any other kind needs a program")
	}
	if err != nil {
		return store{}, fault.Field(at+".url", "%w", err)
	}
	if !slices.Contains([]string{"", kind, to.url.Scheme}, given.GetKind()) && (kind != postgresKind || given.GetKind() != "postgres") {
		return store{}, fault.Field(at+".kind", "is %q, but the url is one of %s; leave it out", s.Kind, kind)
	}
	given.Kind = kind
	for _, action := range given.GetActions() {
		if !slices.Contains(known, action) {
			return store{}, fault.Field(at+".actions", "%.80q is not one of %s%s", action, strings.Join(known, ", "), fault.Suggest(action, known))
		}
	}
	return store{given, d}, nil
}

func (s Settings) checkProgram(at string) error {
	switch {
	case s.URL+s.PasswordFile+s.CAFile != "":
		return fault.Field(at, "has a program, which must find the datastore itself; remove url, password_file and ca_file")
	case strings.TrimSpace(s.Kind) == "":
		return fault.Field(at+".kind", "is required with a program: say what it is, such as mongodb")
	case !filepath.IsAbs(s.Program[0]):
		return fault.Field(at+".program", "must begin with an absolute path")
	case len(s.Actions) > DatastoreActions:
		return fault.Field(at+".actions", "there are %d, and the limit is %d", len(s.Actions), DatastoreActions)
	}
	for _, action := range s.Actions {
		if !isName(action, 128, "-_./") {
			return fault.Field(at+".actions", "%.80q is not a name such as mongodb/step-down", action)
		}
	}
	return nil
}

// isName reports whether text consists of ASCII letters, digits and the given marks, and does not start with a mark.
func isName(text string, maxLen int, marks string) bool {
	invalid := func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(marks, r)
	}
	return text != "" && len(text) <= maxLen && !strings.ContainsFunc(text, invalid) && !strings.Contains(marks, text[:1])
}

// checkShortLines requires each text to be one short line of UTF-8, so that the host's description can be sent.
func checkShortLines(words ...string) error {
	for _, word := range words {
		if len(word) > wirelimit.NameBytes || !utf8.ValidString(word) || strings.ContainsFunc(word, unicode.IsControl) {
			return fault.New(fault.ExecutionFailed, "%.40q is not one line of text of at most %d bytes", word, wirelimit.NameBytes)
		}
	}
	return nil
}

// target is where a datastore listens, and how to log in there.
type target struct {
	// url has no password.
	url                            *url.URL
	password, passwordFile, caFile string
}

// target parses the URL. Its errors never quote the URL, because a malformed URL may hold a password anywhere.
func (s Settings) target(at string) (target, error) {
	text := strings.TrimSpace(s.URL)
	if text == "" {
		return target{}, fault.Field(at, "needs a url, such as redis://127.0.0.1:6379, or a program")
	}
	u, err := url.Parse(text)
	if err != nil || strings.Contains(text, "#") || strings.Contains(u.EscapedPath()+u.RawQuery, "@") || u.Query().Has("password") {
		return target{}, fault.Field(at+".url", "is not of the form SCHEME://USER:PASSWORD@HOST:PORT; percent-encode the password, or put it in a password_file")
	}
	for _, file := range [][2]string{{"password_file", s.PasswordFile}, {"ca_file", s.CAFile}} {
		if file[1] != "" && !filepath.IsAbs(file[1]) {
			return target{}, fault.Field(at+"."+file[0], "must be an absolute path")
		}
	}
	t := target{url: u, passwordFile: s.PasswordFile, caFile: s.CAFile}
	t.password, _ = u.User.Password()
	if t.password != "" && t.passwordFile != "" {
		return target{}, fault.Field(at+".password_file", "the url has a password too; keep one of them")
	}
	u.User = url.User(u.User.Username())
	if u.User.Username() == "" {
		u.User = nil
	}
	return t, nil
}

func (t target) readPassword() (string, error) {
	if t.passwordFile == "" {
		return t.password, nil
	}
	text, err := textfile.ReadRegular(t.passwordFile, wirelimit.MessageBytes)
	if err != nil {
		return "", fault.Field("password_file", "%w", err)
	}
	return strings.Trim(string(text), "\r\n"), nil
}

// nodeID returns host:port as the rest of the cluster would see it, with this host's name in place of a local address.
func nodeID(host, port string) string {
	if isLocal(host) {
		host = hostname()
	}
	return net.JoinHostPort(host, port)
}

// mayLogInAt reports whether the password may be sent to a replica's primary. It must not travel unencrypted to a host
// that the settings do not name. A loopback primary is on the replica's host, which may not be this host.
func mayLogInAt(primaryHost, replicaHost string, overTLS bool) bool {
	if isLocal(primaryHost) {
		return isLocal(replicaHost)
	}
	return overTLS || strings.EqualFold(primaryHost, replicaHost)
}

// isLocal reports whether a host is loopback, or stands for a Unix socket.
func isLocal(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "" || host[0] == '/' || strings.EqualFold(host, "localhost") || err == nil && address.IsLoopback()
}

func hostname() string {
	name, _ := os.Hostname()
	return strings.ToValidUTF8(cmp.Or(name, "localhost"), "?")
}
