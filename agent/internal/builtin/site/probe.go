package site

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/webproc"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
)

const (
	probeTimeout  = 5 * time.Second
	probeInterval = 25 * time.Millisecond
	// stableFor is how long a check must keep passing. After a reload, old and new workers both accept connections
	// for a moment.
	stableFor = 200 * time.Millisecond
)

// address is where this host's own web server listens. That is on loopback, unless the port is open only elsewhere.
func (c Config) address(port int) string {
	host := c.Address
	if host == "" {
		host = loopback4.String()
		listeners := webproc.Listeners()
		open := slices.Concat(addrsOn(listeners, port, false), addrsOn(listeners, port, true))
		if len(open) > 0 && !slices.Contains(open, loopback4) && !slices.ContainsFunc(open, netip.Addr.IsUnspecified) {
			host = open[0].String()
		}
	}
	return net.JoinHostPort(host, strconv.Itoa(port))
}

// probeResponse is the start of a web server's response.
type probeResponse struct {
	status         int
	location, body string
}

// get requests a path from the local web server over HTTP.
func (c Config) get(ctx context.Context, name, path string) (probeResponse, error) {
	return endpoint{address: c.address(c.HTTPPort)}.get(ctx, name, path, nil)
}

// get requests a path on a new connection. It does not look the name up in DNS. With a certificate it uses HTTPS, and
// fails unless the web server shows exactly that certificate.
func (e endpoint) get(ctx context.Context, name, path string, want *Certificate) (probeResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	scheme, transport := "http", &http.Transport{DisableKeepAlives: true, DialContext: e.dial}
	if want != nil {
		scheme, transport.TLSClientConfig = "https", pinned(name, want)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, scheme+"://"+e.address+path, nil)
	if err != nil {
		return probeResponse{}, err
	}
	request.Host = vhost.SampleHost(name)
	response, err := transport.RoundTrip(request)
	if err != nil {
		return probeResponse{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, 1024))
	return probeResponse{status: response.StatusCode, location: response.Header.Get("Location"), body: string(body)}, err
}

func (e endpoint) dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err == nil && e.proxyProtocol {
		_, _ = io.WriteString(conn, "PROXY UNKNOWN\r\n") // If this fails, so does the request.
	}
	return conn, err
}

func pinned(name string, want *Certificate) *tls.Config {
	return &tls.Config{
		ServerName:         vhost.SampleHost(name),
		InsecureSkipVerify: true, //nolint:gosec // The certificate is pinned instead: its CA may be private.
		VerifyConnection: func(state tls.ConnectionState) error {
			leaf := state.PeerCertificates[0]
			if sum := sha256.Sum256(leaf.Raw); hex.EncodeToString(sum[:]) != want.SHA256 {
				return fmt.Errorf("the TLS handshake shows another certificate, with serial %x", leaf.SerialNumber)
			}
			return nil
		},
	}
}

// checkServing checks that this version of a site answers for each of its names, and at each of the host's addresses.
func (op *operation) checkServing(ctx context.Context, r record) error {
	err := op.checkPort(ctx, r, op.http, nil)
	if err == nil && r.Certificate != nil {
		err = op.checkPort(ctx, r, op.https, r.Certificate)
	}
	return err
}

func (op *operation) checkPort(ctx context.Context, r record, port placedPort, cert *Certificate) error {
	mark, names := op.vhost(r).VersionURL(), r.names()
	for _, e := range port.endpoints {
		for _, name := range names {
			got, err := e.get(ctx, name, vhost.ProbePath, cert)
			if err != nil {
				return fmt.Errorf("asking for %s on %s: %w", name, e.address, err)
			}
			if got.location != mark {
				return fmt.Errorf("something else answers for %s on %s, with status %d; look for another virtual host that matches it, and at the server's error log",
					name, e.address, got.status)
			}
		}
		names = names[:1] // All names have the same addresses, so one name tests each of the others.
	}
	return nil
}

// checkGone checks that the web server is running and does not serve this version of a site.
func (op *operation) checkGone(ctx context.Context, r record) error {
	got, err := op.http.endpoints[0].get(ctx, r.Domain, vhost.ProbePath, nil)
	// The port is closed if no site is left on it. A default server may also drop the connection, as "return 444" does.
	netErr, isNet := errors.AsType[*net.OpError](err)
	closed := isNet && netErr.Op == "dial" || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
	if closed && running(ctx, op.server) {
		return nil
	}
	if err == nil && got.location == op.vhost(r).VersionURL() {
		return fmt.Errorf("it still serves %s; look at its error log", r.Domain)
	}
	return err
}

func (c *change) verifyOnce(ctx context.Context) error {
	if c.next.Deleted {
		return c.checkGone(ctx, *c.old)
	}
	return c.checkServing(ctx, c.next)
}

func (c *change) verify(ctx context.Context) error { return c.await(ctx, c.verifyOnce) }

// await waits until check has passed without interruption for stableFor.
func (op *operation) await(ctx context.Context, check func(context.Context) error) error {
	deadline := time.Now().Add(op.cfg.AnswerTimeout)
	var goodSince time.Time
	for {
		err := check(ctx)
		switch {
		case err != nil && time.Now().After(deadline):
			return fault.New(fault.ExecutionFailed, "%s did not take the change within %s: %s", op.layout.Server, op.cfg.AnswerTimeout, err.Error())
		case err != nil && !running(ctx, op.server) && ctx.Err() == nil:
			return fault.New(fault.ExecutionFailed, "%s stopped after the reload; look at its error log", op.layout.Server)
		case err != nil:
			goodSince = time.Time{}
		case goodSince.IsZero():
			goodSince = time.Now()
		case time.Since(goodSince) >= stableFor:
			return nil
		}
		if err := backoff.Sleep(ctx, probeInterval); err != nil {
			return err
		}
	}
}
