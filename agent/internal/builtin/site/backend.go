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
		err = c.cfg.dialUpstream(ctx, c.vhost(c.next).Upstream().URL)
	case c.next.PHP != "":
		name = "the PHP pool at " + c.next.PHP
		err = dialPool(ctx, c.next.PHP)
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
func (c Config) dialUpstream(ctx context.Context, upstream string) error {
	u, err := url.Parse(upstream)
	if err != nil {
		return err
	}
	dialer := &net.Dialer{Control: refuseLinkLocal}
	if len(c.Resolvers) > 0 {
		dialer.Resolver = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, c.resolvers()[0])
		}}
	}
	conn, err := dialer.DialContext(ctx, "tcp", u.Host)
	if err != nil {
		return err
	}
	defer conn.Close()
	if u.Scheme != "https" {
		return nil
	}
	bundle, err := os.ReadFile(c.UpstreamRoots)
	if err != nil {
		return err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(bundle)
	return tls.Client(conn, &tls.Config{ServerName: u.Hostname(), RootCAs: roots, MinVersion: tls.VersionTLS12}).HandshakeContext(ctx)
}

// refuseLinkLocal keeps a name from leading the agent to an address that proxy_to may not give directly.
func refuseLinkLocal(_, address string, _ syscall.RawConn) error {
	if to, err := netip.ParseAddrPort(address); err == nil && to.Addr().IsLinkLocalUnicast() {
		return errors.New("the name leads to a link-local address")
	}
	return nil
}
