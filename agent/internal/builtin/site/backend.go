package site

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"syscall"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl/dnscheck"
)

// checkBackend tries the program behind a site, and notes in the change if visitors would get an error from it.
// That fails no job: a panel may create a site before it starts the application, and a renewal must not depend on one.
func (c *change) checkBackend(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, BackendProbe)
	defer cancel()
	var name string
	var err error
	switch {
	case c.next.ProxyTo != "":
		name = "the upstream " + c.next.ProxyTo
		err = c.dialUpstream(ctx, c.vhost(c.next).Upstream())
	case c.next.PHP != "":
		name = "the PHP pool at " + c.next.PHP
		err = dialPool(ctx, c.next.PHP)
		if err == nil && strings.HasPrefix(c.next.PHP, "/") {
			err = c.checkSocket(c.next.PHP)
		}
	}
	if err != nil {
		c.upstreamError = err.Error()
		c.warnings = append(c.warnings, fmt.Sprintf("%s does not answer, so visitors get an error until it does (%s)", name, err))
	}
}

func dialPool(ctx context.Context, address string) error {
	network := "tcp"
	if strings.HasPrefix(address, "/") {
		network = "unix"
	}
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err == nil {
		_ = conn.Close()
	}
	return err
}

// dialUpstream connects as the web server would, and sends no request.
func (op *operation) dialUpstream(ctx context.Context, upstream vhost.Upstream) error {
	u, err := url.Parse(upstream.URL)
	if err != nil {
		return err
	}
	dialer := &net.Dialer{Control: refuseLinkLocal}
	var conn net.Conn
	if op.layout.Server == vhost.Nginx && upstream.Named {
		conn, err = dialByDNS(ctx, dialer, op.layout.Resolvers, u)
	} else {
		conn, err = dialer.DialContext(ctx, "tcp", u.Host)
	}
	if err != nil {
		return err
	}
	defer conn.Close()
	if u.Scheme != "https" {
		return nil
	}
	bundle, err := os.ReadFile(op.cfg.UpstreamRoots)
	if err != nil {
		return err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(bundle)
	return tls.Client(conn, &tls.Config{ServerName: u.Hostname(), RootCAs: roots, MinVersion: tls.VersionTLS12}).HandshakeContext(ctx)
}

// dialByDNS finds a host as nginx does, which reads no hosts file. It connects to the first address that answers.
func dialByDNS(ctx context.Context, dialer *net.Dialer, resolvers []string, u *url.URL) (conn net.Conn, err error) {
	addrs, err := dnscheck.Lookup(ctx, resolvers, u.Hostname())
	for _, ip := range addrs {
		if conn, err = dialer.DialContext(ctx, "tcp", net.JoinHostPort(ip.String(), u.Port())); err == nil {
			break
		}
	}
	return conn, err
}

// refuseLinkLocal keeps a name from leading the agent to an address that proxy_to may not give directly.
func refuseLinkLocal(_, address string, _ syscall.RawConn) error {
	if to, err := netip.ParseAddrPort(address); err == nil && to.Addr().IsLinkLocalUnicast() {
		return errors.New("the name leads to a link-local address")
	}
	return nil
}
