package site

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/confscan"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/webproc"
)

// Both web servers choose among blocks by the address of a connection first, and by name only after that. A block with
// a specific address therefore hides, at that address, every block that has only the wildcard. So the sites take each
// address that one of the operator's blocks has on their ports.

// placedPort is where the sites take one protocol.
type placedPort struct {
	vhost.Port
	// endpoints are the addresses of this host at which a change is verified.
	endpoints []endpoint
	// warning says which of the host's addresses the sites cannot take, or is empty.
	warning string
}

// endpoint is an address to connect to.
type endpoint struct {
	address string
	// proxyProtocol says that nginx expects a load balancer's header there.
	proxyProtocol bool
}

var (
	loopback4 = netip.MustParseAddr("127.0.0.1")
	loopback6 = netip.IPv6Loopback()
)

// placer works out the placement of the sites from the operator's configuration and the running web server.
type placer struct {
	*operation
	hostAddrs []netip.Addr
	// own returns the sockets on which the web server is listening.
	own func() []webproc.Listener
}

// place sets the operation's ports, and the placement in its layout.
func (op *operation) place(ctx context.Context) {
	p := placer{operation: op, hostAddrs: hostAddrs(), own: sync.OnceValue(op.process().Listeners)}
	p.resolveHosts(ctx)
	op.http, op.https = p.port(op.cfg.HTTPPort, false), p.port(op.cfg.HTTPSPort, true)
	op.layout.Placement = vhost.Placement{
		ConfigDir: op.cfg.ConfigDir, HomeDir: filepath.Dir(op.server.ConfigFile()),
		HTTP: op.http.Port, HTTPS: op.https.Port,
		Defaults:    displacedDefaults(op.tree.Blocks, slices.Concat(op.http.Addresses, op.https.Addresses)),
		NeedsListen: len(p.apacheListens(op.cfg.HTTPSPort)) == 0, LoadsSSL: op.tree.LoadsSSL, SetsHeaderLimits: op.tree.SetsHeaderLimits,
	}
	if op.tree.ServerLimit == 0 {
		op.layout.ServerLimit = ApacheProcesses
	}
	if !op.canRejectHandshake(ctx) {
		op.layout.PlaceholderFile = op.cfg.placeholderFile()
	}
}

func hostAddrs() []netip.Addr {
	found, _ := net.InterfaceAddrs()
	var all []netip.Addr
	for _, a := range found {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil {
			all = append(all, prefix.Addr())
		}
	}
	return all
}

func (p placer) isLocal(ip netip.Addr) bool {
	return ip.Is4() && ip.IsLoopback() || slices.Contains(p.hostAddrs, ip)
}

// resolveHosts replaces each host name in the operator's addresses by the name's IP addresses, as the web server does.
// It also gives the wildcard one spelling.
func (p placer) resolveHosts(ctx context.Context) {
	resolved := map[string][]string{vhost.AnyHost: {vhost.AnyHost}, "0.0.0.0": {vhost.AnyHost}}
	if p.layout.Server == vhost.Apache {
		resolved[vhost.AnyIPv6Host] = resolved[vhost.AnyHost]
	}
	for _, b := range p.tree.Blocks {
		var listens []confscan.Listen
		for _, l := range b.Listens {
			if !slices.Contains([]int{p.cfg.HTTPPort, p.cfg.HTTPSPort, vhost.AnyPort}, l.Port) {
				continue
			}
			if _, known := resolved[l.Host]; !known {
				resolved[l.Host], _ = net.DefaultResolver.LookupHost(ctx, l.Host)
			}
			for _, host := range resolved[l.Host] {
				l.Host = host
				listens = append(listens, l)
			}
		}
		b.Listens = listens
	}
}

// listens returns the operator's addresses with a port, each once. An option that one block sets holds for all.
func (p placer) listens(port int) []confscan.Listen {
	var all []confscan.Listen
	for _, b := range p.tree.Blocks {
		for _, l := range b.Listens {
			i := slices.IndexFunc(all, func(seen confscan.Listen) bool { return seen.Address == l.Address })
			if i >= 0 {
				all[i].TLS = all[i].TLS || l.TLS
				all[i].ProxyProtocol = all[i].ProxyProtocol || l.ProxyProtocol
				all[i].DualStack = all[i].DualStack || l.DualStack
			} else if l.Port == port {
				all = append(all, l)
			}
		}
	}
	return all
}

func (p placer) port(number int, secure bool) placedPort {
	var port placedPort
	listens := p.listens(number)
	switch {
	case p.cfg.Address != "":
		ip := netip.MustParseAddr(p.cfg.Address) // Config.check has parsed it.
		port.add(ip.String(), number)
		if ip.IsUnspecified() && (ip.Is4() || p.layout.Server == vhost.Apache) {
			port.Addresses[0].Host = vhost.AnyHost
		}
	case p.layout.Server == vhost.Nginx:
		// A socket with ipv6only=off takes IPv4 too, so a second socket for IPv4 could not be opened.
		if !slices.ContainsFunc(listens, func(l confscan.Listen) bool { return l.DualStack }) {
			p.addNginxFamily(&port, listens, number, secure, loopback4)
		}
		p.addNginxFamily(&port, listens, number, secure, loopback6)
	default:
		p.addApache(&port, listens, number, secure)
	}
	if p.cfg.Address == "" {
		port.warnOfOtherProtocol(listens)
	}
	port.endpoints = p.endpoints(port.Addresses, listens, number)
	return port
}

func (port *placedPort) add(host string, number int) {
	if a := (vhost.Address{Host: host, Port: number}); !slices.Contains(port.Addresses, a) {
		port.Addresses = append(port.Addresses, a)
	}
}

// warnOfOtherProtocol names an address of the operator's that the sites have left alone.
func (port *placedPort) warnOfOtherProtocol(listens []confscan.Listen) {
	for _, l := range listens {
		ip, err := netip.ParseAddr(l.Host)
		if err == nil && !ip.IsUnspecified() && !slices.Contains(port.Addresses, l.Address) {
			port.warning = fmt.Sprintf("the site does not answer at %s, because one of your blocks there differs from it in whether it uses TLS", l.Address)
			return
		}
	}
}

// addNginxFamily adds the addresses of the family that loopback is in. Linux lets no reload open the wildcard of a port
// while a specific address of that port is open, nor the other way round. So nginx stays with the kind that it has.
func (p placer) addNginxFamily(port *placedPort, listens []confscan.Listen, number int, secure bool, loopback netip.Addr) {
	wildcard := vhost.AnyHost
	if loopback.Is6() {
		wildcard = vhost.AnyIPv6Host
	}
	listens = slices.DeleteFunc(slices.Clone(listens), func(l confscan.Listen) bool { return strings.Contains(l.Host, ":") != loopback.Is6() })
	configured := slices.ContainsFunc(listens, func(l confscan.Listen) bool { return l.Host == wildcard })
	var open []netip.Addr
	if !configured {
		open = addrsOn(p.own(), number, loopback.Is6())
	}
	switch {
	case configured:
		port.add(wildcard, number)
	case slices.ContainsFunc(open, netip.Addr.IsUnspecified):
		port.add(wildcard, number)
		port.Pinned = port.Pinned || len(listens) > 0
	case len(listens)+len(open) == 0:
		if loopback.Is4() || p.layout.IPv6 {
			port.add(wildcard, number)
		}
	default:
		// Only the loopback address is added, because nginx cannot start once an address that it lists is gone.
		if !slices.Contains(addrsOn(webproc.Listeners(), number, loopback.Is6()), loopback) && p.isLocal(loopback) {
			open = append(open, loopback)
		}
		slices.SortFunc(open, netip.Addr.Compare)
		for _, ip := range open {
			isOperators := slices.ContainsFunc(listens, func(l confscan.Listen) bool { return l.Host == ip.String() })
			if p.isLocal(ip) && !isOperators {
				port.add(ip.String(), number)
			}
		}
	}
	for _, l := range listens {
		if l.TLS == secure {
			port.add(l.Host, number)
		}
	}
	if !slices.Contains(port.Addresses, vhost.Address{Host: wildcard, Port: number}) {
		p.warnOfMissedAddrs(port, number, loopback.Is6())
	}
}

func addrsOn(listeners []webproc.Listener, port int, ipv6 bool) []netip.Addr {
	var addrs []netip.Addr
	for _, l := range listeners {
		if int(l.Port()) == port && l.Addr().Is6() == ipv6 {
			addrs = append(addrs, l.Addr())
		}
	}
	return addrs
}

func (p placer) warnOfMissedAddrs(port *placedPort, number int, ipv6 bool) {
	for _, ip := range p.hostAddrs {
		missed := vhost.Address{Host: ip.String(), Port: number}
		if ip.Is6() == ipv6 && ip.IsGlobalUnicast() && !slices.Contains(port.Addresses, missed) && port.warning == "" {
			port.warning = fmt.Sprintf("nginx listens on port %d only at certain addresses, so the site does not answer at %s; "+
				"to serve it there, give one of your server blocks that address", number, missed)
		}
	}
}

func (p placer) addApache(port *placedPort, listens []confscan.Listen, number int, secure bool) {
	port.add(vhost.AnyHost, p.apacheWildcardPort(listens, number, secure))
	for _, l := range listens {
		// Apache fails on an address whose virtual hosts disagree about TLS.
		if l.TLS == secure {
			port.add(l.Host, number)
		}
	}
	// A virtual host with no port also hides the wildcard. The sites of its own protocol join it as it is, because
	// an address with a port would hide that virtual host in turn.
	for _, l := range p.listens(vhost.AnyPort) {
		switch {
		case l.Host == vhost.AnyHost || slices.Contains(port.Addresses, vhost.Address{Host: l.Host, Port: number}):
		case l.TLS == secure:
			port.add(l.Host, vhost.AnyPort)
		default:
			port.add(l.Host, number)
		}
	}
}

// apacheWildcardPort returns the port for the sites' wildcard address. Where the operator has only <VirtualHost *>,
// an address with a port would hide all of their sites. A site that v0.1.0 wrote has a port, and hides them already.
func (p placer) apacheWildcardPort(listens []confscan.Listen, number int, secure bool) int {
	isWildcard := func(l confscan.Listen) bool { return l.Host == vhost.AnyHost && !l.TLS }
	hasFirstFormat := slices.ContainsFunc(p.others(""), func(r record) bool { return r.Include == "" })
	if !secure && !hasFirstFormat && !slices.ContainsFunc(listens, isWildcard) && slices.ContainsFunc(p.listens(vhost.AnyPort), isWildcard) {
		return vhost.AnyPort
	}
	return number
}

// apacheListens returns the hosts of Apache's Listen directives for a port.
func (p placer) apacheListens(port int) []string {
	var hosts []string
	for _, l := range p.tree.Listens {
		if l.Port == port {
			hosts = append(hosts, l.Host)
		}
	}
	return hosts
}

// endpoints returns one address of this host for each of the sites' addresses. It never returns another host's address.
func (p placer) endpoints(addresses []vhost.Address, listens []confscan.Listen, number int) []endpoint {
	var all []endpoint
	for _, a := range addresses {
		hosts := []string{a.Host}
		switch a.Host {
		case vhost.AnyHost:
			hosts = append([]string{loopback4.String()}, p.apacheListens(number)...)
		case vhost.AnyIPv6Host:
			hosts = []string{loopback6.String()}
		}
		for _, host := range hosts {
			ip, err := netip.ParseAddr(host)
			if err != nil || !p.isLocal(ip) || !p.apacheAccepts(ip, number) {
				continue
			}
			e := endpoint{address: netip.AddrPortFrom(ip, uint16(number)).String()}
			// A later, specific address replaces the wildcard's endpoint, as it does in the web server.
			all = slices.DeleteFunc(all, func(seen endpoint) bool { return seen.address == e.address })
			e.proxyProtocol = slices.ContainsFunc(listens, func(l confscan.Listen) bool { return l.Address == a && l.ProxyProtocol })
			all = append(all, e)
		}
	}
	if len(all) == 0 {
		return []endpoint{{address: p.cfg.address(number)}}
	}
	return all
}

// apacheAccepts reports whether Apache's Listen directives let a connection in. It is always true for nginx.
func (p placer) apacheAccepts(ip netip.Addr, port int) bool {
	hosts := p.apacheListens(port)
	return len(hosts) == 0 || slices.ContainsFunc(hosts, func(host string) bool {
		return host == vhost.AnyHost || host == vhost.AnyIPv6Host || host == ip.String() || host == "0.0.0.0" && ip.Is4()
	})
}

// displacedDefaults returns the operator's blocks that the agent's files would displace as the default of an address.
func displacedDefaults(blocks []*confscan.Block, addresses []vhost.Address) []vhost.Default {
	open := map[vhost.Address]bool{}
	for _, a := range addresses {
		open[a] = true
	}
	for _, b := range blocks {
		for _, l := range b.Listens {
			open[l.Address] = open[l.Address] && !l.Default
		}
	}
	var defaults []vhost.Default
	for _, b := range blocks {
		d := vhost.Default{Name: b.Name, Body: b.Body}
		for _, l := range b.Listens {
			if open[l.Address] && b.AfterSites {
				d.Addresses = append(d.Addresses, l.Address)
			}
			open[l.Address] = false
		}
		if len(d.Addresses) > 0 {
			defaults = append(defaults, d)
		}
	}
	return defaults
}
