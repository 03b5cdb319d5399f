package link

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"syscall"

	"golang.org/x/net/http/httpproxy"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/sendqueue"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// ProxyFrom returns the rule that HTTPS_PROXY and NO_PROXY state. Loopback
// addresses and localhost are always direct.
func ProxyFrom(getenv func(string) string) func(address string) (*url.URL, error) {
	setting := strings.TrimSpace(cmp.Or(getenv("HTTPS_PROXY"), getenv("https_proxy")))
	// httpproxy ignores a setting that it cannot parse. So it gets a placeholder, and only applies NO_PROXY.
	noProxy := cmp.Or(getenv("NO_PROXY"), getenv("no_proxy"))
	applies := (&httpproxy.Config{HTTPSProxy: "http://proxy", NoProxy: noProxy}).ProxyFunc()
	return func(address string) (*url.URL, error) {
		if u, err := applies(&url.URL{Scheme: "https", Host: address}); setting == "" || u == nil {
			return nil, err
		}
		text := setting
		if !strings.Contains(text, "://") {
			text = "http://" + text
		}
		proxy, err := url.Parse(text)
		if err != nil || proxy.Hostname() == "" || proxy.Scheme != "http" && proxy.Scheme != "https" {
			// The setting is not quoted, because it may hold a password.
			return nil, fault.Field("HTTPS_PROXY",
				"must be like http://USER:PASSWORD@HOST:PORT, with any special character in the password percent-encoded")
		}
		if proxy.Port() == "" {
			proxy.Host = net.JoinHostPort(proxy.Hostname(), map[string]string{"http": "80", "https": "443"}[proxy.Scheme])
		}
		return proxy, nil
	}
}

// DialTCP opens a TCP connection to a gateway, through the proxy if one applies.
func (d *Dialer) DialTCP(ctx context.Context, address string) (net.Conn, error) {
	proxy, err := d.Proxy(address)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, wirelimit.Handshake)
	defer cancel()
	dialer := net.Dialer{Control: limitUnsent}
	if proxy == nil {
		conn, err := dialer.DialContext(ctx, "tcp", address)
		if err != nil {
			return nil, fault.Retry(fault.Unavailable,
				"cannot reach the gateway %s: %w; check that it runs, and the address and firewall", address, dialCause(err))
		}
		return conn, nil
	}
	raw, err := dialer.DialContext(ctx, "tcp", proxy.Host)
	if err != nil {
		return nil, fault.Retry(fault.Unavailable, "cannot reach the proxy %s: %w; check HTTPS_PROXY", proxy.Host, dialCause(err))
	}
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	conn := raw
	if proxy.Scheme == "https" {
		conn = tls.Client(raw, &tls.Config{ServerName: proxy.Hostname(), MinVersion: tls.VersionTLS12})
	}
	if err := tunnel(conn, proxy, address); err != nil {
		_ = raw.Close()
		return nil, err
	}
	return conn, nil
}

func tunnel(conn net.Conn, proxy *url.URL, address string) error {
	const headerBytes = 64 << 10
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: address}, Host: address, Header: http.Header{}}
	if proxy.User != nil {
		password, _ := proxy.User.Password()
		login := base64.StdEncoding.EncodeToString([]byte(proxy.User.Username() + ":" + password))
		request.Header.Set("Proxy-Authorization", "Basic "+login)
	}
	var response *http.Response
	err := request.Write(conn)
	if err == nil {
		// The buffer cannot swallow the gateway's bytes, because in TLS the client speaks first.
		reader := bufio.NewReader(io.LimitReader(conn, headerBytes))
		response, err = http.ReadResponse(reader, request) //nolint:bodyclose // the body is the tunnel
	}
	switch {
	case err != nil:
		return fault.Retry(fault.Unavailable, "the proxy %s did not answer CONNECT: %w; check HTTPS_PROXY", proxy.Host, err)
	case response.StatusCode == http.StatusProxyAuthRequired,
		response.StatusCode == http.StatusUnauthorized: // Tinyproxy answers a wrong password with 401
		return fault.Retry(fault.Unavailable,
			"the proxy %s wants a user and password (status %d); put the right ones in HTTPS_PROXY",
			proxy.Host, response.StatusCode)
	case response.StatusCode/100 != 2:
		return fault.Retry(fault.Unavailable,
			"the proxy %s refused to connect to %s (status %d); let it CONNECT to that port, or list the gateway in NO_PROXY",
			proxy.Host, address, response.StatusCode)
	}
	return nil
}

func limitUnsent(_, _ string, socket syscall.RawConn) error {
	return sendqueue.Limit(socket, UnsentBytes)
}

// dialCause returns why a dial failed, without the address, which the caller names itself.
func dialCause(err error) error {
	if dial, ok := errors.AsType[*net.OpError](err); ok {
		return dial.Err
	}
	return err
}
