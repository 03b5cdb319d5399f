package site

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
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

// address is where this host's own web server listens.
func (c Config) address(port int) string {
	return net.JoinHostPort(cmp.Or(c.Address, "127.0.0.1"), strconv.Itoa(port))
}

// probeResponse is the start of a web server's response.
type probeResponse struct {
	status         int
	location, body string
}

// get requests a path from the local web server on a new connection. It does not look the name up in DNS.
func (c Config) get(ctx context.Context, name, path string) (probeResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+c.address(c.HTTPPort)+path, nil)
	if err != nil {
		return probeResponse{}, err
	}
	request.Host = vhost.SampleHost(name)
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return probeResponse{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, 1024))
	return probeResponse{status: response.StatusCode, location: response.Header.Get("Location"), body: string(body)}, err
}

// handshake succeeds if the local web server shows exactly this certificate for the name.
func (c Config) handshake(ctx context.Context, name string, want *Certificate) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	dialer := tls.Dialer{Config: &tls.Config{
		ServerName:         vhost.SampleHost(name),
		InsecureSkipVerify: true, //nolint:gosec // The certificate is pinned instead: its CA may be private.
		VerifyConnection: func(state tls.ConnectionState) error {
			leaf := state.PeerCertificates[0]
			if sum := sha256.Sum256(leaf.Raw); hex.EncodeToString(sum[:]) != want.SHA256 {
				return fmt.Errorf("it shows another certificate, with serial %x", leaf.SerialNumber)
			}
			return nil
		},
	}}
	conn, err := dialer.DialContext(ctx, "tcp", c.address(c.HTTPSPort))
	if err != nil {
		return fmt.Errorf("the TLS handshake for %s on %s failed: %w", name, c.address(c.HTTPSPort), err)
	}
	_ = conn.Close()
	return nil
}

// checkServing checks that each of a site's names reaches this version of the site.
func (op *operation) checkServing(ctx context.Context, r record) error {
	mark := op.vhost(r).VersionURL()
	for _, name := range r.names() {
		got, err := op.cfg.get(ctx, name, vhost.ProbePath)
		if err != nil {
			return fmt.Errorf("asking for %s: %w", name, err)
		}
		if got.location != mark {
			return fmt.Errorf("something else answers for %s on %s, with status %d; look for another virtual host that matches it, and at the server's error log",
				name, op.cfg.address(op.cfg.HTTPPort), got.status)
		}
		if r.Certificate != nil {
			if err := op.cfg.handshake(ctx, name, r.Certificate); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkGone checks that the web server is running and does not serve this version of a site.
func (op *operation) checkGone(ctx context.Context, r record) error {
	got, err := op.cfg.get(ctx, r.Domain, vhost.ProbePath)
	if dial, ok := errors.AsType[*net.OpError](err); ok && dial.Op == "dial" && running(ctx, op.server) {
		return nil // The web server closed the port, because no site is left on it.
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
