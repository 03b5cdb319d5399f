package link

import (
	"bufio"
	"context"
	"crypto/x509"
	"errors"
	"io"
	"net/http"
	"time"

	"google.golang.org/grpc/connectivity"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// Probe is what can be learnt of a gateway without asking it to do anything.
type Probe struct {
	// GRPC and HTTP say why a transport does not get through. At least one is nil.
	GRPC, HTTP error
	// Issuer is the CA of the gateway's certificate.
	Issuer *x509.Certificate
	// Skew is how far this host's clock is ahead of the gateway's, if Timed.
	Skew  time.Duration
	Timed bool
}

// Probe tries both transports, with no client certificate. It fails if neither works.
func (d *Dialer) Probe(ctx context.Context, address string) (Probe, error) {
	var p Probe
	var isAPI bool
	try := func(transport string, talk func(*Conn, string) error) error {
		c, err := d.try(ctx, address, transport, nil, talk)
		if err == nil {
			p.Issuer = c.Chain[1]
			c.abort()
		}
		return err
	}
	p.GRPC = try(GRPC, func(c *Conn, _ string) error { return awaitHTTP2(ctx, c) })
	p.HTTP = try(WebSocket, func(c *Conn, _ string) error {
		request, err := http.NewRequest(http.MethodHead, endpoint(c, "/v1/none"), nil)
		if err == nil {
			err = request.Write(c)
		}
		if err != nil {
			return blocked(address, err)
		}
		response, err := http.ReadResponse(bufio.NewReader(io.LimitReader(c, wirelimit.FrameBytes)), request)
		if err != nil {
			return blocked(address, err)
		}
		if told, err := http.ParseTime(response.Header.Get("Date")); err == nil {
			p.Skew = d.Now().Sub(told)
			p.Timed = true
		}
		// The API's port has the same certificate, but only the API answers an unknown route in JSON.
		isAPI = response.Header.Get("Content-Type") == "application/json"
		return response.Body.Close()
	})
	if isAPI {
		return p, fault.New(fault.InvalidArgs,
			"%s is the gateway's API; give its port for agents (--agent-listen, by default 7443)", address)
	}
	if p.GRPC != nil && p.HTTP != nil {
		return p, p.GRPC
	}
	return p, nil
}

// awaitHTTP2 waits until the two ends have exchanged their HTTP/2 settings.
func awaitHTTP2(ctx context.Context, c *Conn) error {
	client, err := newClient(c)
	if err != nil {
		return blocked(c.address, err)
	}
	defer client.Close()
	for state := client.GetState(); state != connectivity.Ready; state = client.GetState() {
		client.Connect()
		if state == connectivity.TransientFailure || !client.WaitForStateChange(ctx, state) {
			return blocked(c.address, errors.New("HTTP/2 was not set up"))
		}
	}
	return nil
}
