package confscan

import (
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
)

// Block is one of the operator's server blocks or virtual hosts.
type Block struct {
	Listens []Listen
	// Name is the block's first server name, or "".
	Name string
	// Body is the block's statements, without those that give its addresses and names.
	Body []string
	// AfterSites says that the web server reads the block after the agent's files.
	AfterSites bool

	// omitted counts the statements that Body leaves out.
	omitted   int
	hasListen bool
	// tls says that the block turns on TLS for all of its addresses.
	tls bool
}

// Listen is an address at which a block takes requests.
type Listen struct {
	vhost.Address
	TLS bool
	// These are nginx's default_server, proxy_protocol and ipv6only=off.
	Default, ProxyProtocol, DualStack bool
}

// position is what the scan knows at the statement that it is reading.
type position struct {
	// sections are the blocks that are open, the outermost first.
	sections []section
	// block is the open server block or virtual host, or nil. It is the last of blockDepth sections.
	block      *Block
	blockDepth int
	afterSites bool
	// modules and defined hold what Apache's LoadModule and Define have declared so far.
	modules map[string]bool
	defined map[string]string
}

type section struct {
	name string
	// skipped says that Apache ignores this section, or one around it.
	skipped bool
}

func (p *position) skipping() bool {
	return len(p.sections) > 0 && p.sections[len(p.sections)-1].skipped
}

// beginInclude returns the function to call after the included files have been read. The open block's body keeps the
// include itself, unless the files hold a statement that the body must leave out.
func (p *position) beginInclude(source string) (end func()) {
	b := p.block
	if b == nil {
		return func() {}
	}
	length, omitted := len(b.Body), b.omitted
	return func() {
		if b.omitted == omitted {
			b.Body = append(b.Body[:length], source)
		}
	}
}

// record notes what one statement says. source is its text.
func (t *Tree) record(path string, d directive, source string) {
	name, args := d.words[0], d.words[1:]
	if t.server == vhost.Apache {
		args = t.apacheArgs(args, d.opens)
	}
	if d.closes && len(t.sections) > 0 {
		t.sections = t.sections[:len(t.sections)-1]
		if t.block != nil && len(t.sections) < t.blockDepth {
			t.endBlock()
		}
	}
	if b := t.block; b != nil {
		if slices.Contains([]string{"listen", "server_name", "servername", "serveralias"}, name) {
			b.omitted++
		} else {
			b.Body = append(b.Body, source)
		}
	}
	switch {
	case d.opens:
		t.openSection(name, args)
	case len(args) == 0:
	case name == "server_name" || name == "servername" || name == "serveralias":
		// A name counts even in a skipped section, because the condition may become true.
		inVirtualHost := slices.ContainsFunc(t.sections, func(s section) bool { return s.name == "<virtualhost" })
		if t.server == vhost.Nginx || inVirtualHost {
			t.recordNames(path, args)
		}
	case t.skipping():
	case name == "large_client_header_buffers" || name == "limitrequestline" || name == "limitrequestfieldsize":
		t.SetsHeaderLimits = t.SetsHeaderLimits || t.block == nil
	case t.block != nil && (name == "ssl" || name == "sslengine"):
		t.block.tls = strings.EqualFold(args[0], "on")
	case t.server == vhost.Nginx:
		t.recordNginx(name, args)
	default:
		t.recordApache(name, args)
	}
}

func (t *Tree) openSection(name string, args []string) {
	inHTTP := len(t.sections) == 1 && t.sections[0].name == "http"
	skipped := t.skipping() || t.server == vhost.Apache && t.apacheSkips(name, args)
	t.sections = append(t.sections, section{name: name, skipped: skipped})
	isBlock := name == "server" && inHTTP || name == "<virtualhost"
	if skipped || !isBlock || t.block != nil {
		return
	}
	t.block = &Block{AfterSites: t.afterSites}
	t.blockDepth = len(t.sections)
	t.Blocks = append(t.Blocks, t.block)
	for _, arg := range args {
		if address, ok := parseAddress(arg, vhost.AnyPort); ok {
			t.block.Listens = append(t.block.Listens, Listen{Address: address})
		}
	}
}

// nginxDefaultPort is where nginx listens for a block that names no port.
const nginxDefaultPort = 80

func (t *Tree) endBlock() {
	if t.server == vhost.Nginx && !t.block.hasListen {
		t.block.Listens = []Listen{{Address: vhost.Address{Host: vhost.AnyHost, Port: nginxDefaultPort}}}
	}
	for i := range t.block.Listens {
		t.block.Listens[i].TLS = t.block.Listens[i].TLS || t.block.tls
	}
	t.block = nil
}

func (t *Tree) recordNames(path string, names []string) {
	if t.block != nil && t.block.Name == "" {
		t.block.Name = names[0]
	}
	for _, host := range names {
		if _, rest, ok := strings.Cut(host, "://"); ok {
			host = rest
		}
		host, _, _ = strings.Cut(strings.ToLower(host), ":")
		if parent, both := strings.CutPrefix(host, "."); both {
			t.Names[parent] = path
			host = "*" + host
		}
		t.Names[host] = path
	}
}

func (t *Tree) recordNginx(name string, args []string) {
	switch name {
	case "worker_rlimit_nofile":
		t.WorkerFiles, _ = strconv.Atoi(args[0])
	case "server_names_hash_bucket_size":
		size, _ := strconv.Atoi(args[0])
		t.BucketSize = max(size, 1)
		if strings.Trim(args[0], "0123456789") != "" {
			t.BucketSize = 1024 // A size with a unit is at least 1k.
		}
	case "listen":
		if t.block == nil {
			return
		}
		t.block.hasListen = true
		has := func(option string) bool { return slices.Contains(args[1:], option) }
		if address, ok := parseAddress(args[0], nginxDefaultPort); ok && !has("quic") {
			t.block.Listens = append(t.block.Listens, Listen{
				Address: address, TLS: has("ssl"), Default: has("default_server") || has("default"),
				ProxyProtocol: has("proxy_protocol"), DualStack: has("ipv6only=off"),
			})
		}
	}
}

func (t *Tree) recordApache(name string, args []string) {
	switch name {
	case "serverroot":
		t.base = args[0]
	case "loadmodule":
		t.modules[moduleName(args[0])] = true
		t.LoadsSSL = t.modules["ssl"]
	case "define":
		t.defined[args[0]] = strings.Join(args[1:], " ")
	case "serverlimit":
		t.ServerLimit, _ = strconv.Atoi(args[0])
	case "listen":
		if address, ok := parseAddress(args[0], vhost.AnyPort); ok {
			t.Listens = append(t.Listens, address)
		}
	}
}

var apacheVariable = regexp.MustCompile(`\$\{[^}]*\}`)

// apacheArgs replaces the variables that a Define has set. For a section, it also drops the closing bracket, and
// splits a variable that holds several words.
func (p *position) apacheArgs(args []string, isSection bool) []string {
	expanded := make([]string, len(args))
	for i, arg := range args {
		expanded[i] = apacheVariable.ReplaceAllStringFunc(arg, func(variable string) string {
			if value, ok := p.defined[variable[2:len(variable)-1]]; ok && len(value) <= DefineBytes {
				return value
			}
			return variable
		})
	}
	if isSection {
		return strings.Fields(strings.TrimSuffix(strings.Join(expanded, " "), ">"))
	}
	return expanded
}

// builtInModules are compiled into Debian's or Red Hat's Apache, so no LoadModule names them.
var builtInModules = []string{"core", "so", "http", "http_core", "unixd", "version", "log_config", "logio", "watchdog"}

// apacheSkips reports whether a section is a macro, or has a condition that is known to be false.
func (p *position) apacheSkips(name string, args []string) bool {
	if len(args) == 0 {
		return false
	}
	subject, negated := strings.CutPrefix(args[0], "!")
	switch name {
	case "<ifmodule":
		module := moduleName(subject)
		return (p.modules[module] || slices.Contains(builtInModules, module)) == negated
	case "<ifdefine":
		_, defined := p.defined[subject]
		return defined == negated
	}
	return name == "<macro"
}

// moduleName gives one name to the two ways of naming a module, such as mod_ssl.c and ssl_module.
func moduleName(name string) string {
	if file, isFile := strings.CutSuffix(name, ".c"); isFile {
		return strings.TrimPrefix(file, "mod_")
	}
	return strings.TrimPrefix(strings.TrimSuffix(name, "_module"), "mpm_")
}

// parseAddress reads PORT, HOST or HOST:PORT. It fails for a Unix socket, and for a variable with no value.
func parseAddress(text string, defaultPort int) (vhost.Address, bool) {
	if port, err := strconv.Atoi(text); err == nil {
		return vhost.Address{Host: vhost.AnyHost, Port: port}, true
	}
	address := vhost.Address{Host: strings.Trim(text, "[]"), Port: defaultPort}
	if host, port, err := net.SplitHostPort(text); err == nil {
		address.Host = host
		address.Port, err = strconv.Atoi(port)
		if err != nil && port != "*" {
			return address, false
		}
	}
	if address.Host == "_default_" {
		address.Host = vhost.AnyHost
	}
	if ip := net.ParseIP(address.Host); ip != nil {
		address.Host = ip.String()
	}
	return address, address.Host != "" && !strings.Contains(text, "$")
}
