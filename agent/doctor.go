package agent

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/internal/link"
	"github.com/yakgate/yakgate/agent/internal/state"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/signing"
)

// Status is how a check came out.
type Status string

// The statuses.
const (
	StatusOK      Status = "ok"
	StatusWarning Status = "warning"
	StatusFailed  Status = "failed"
)

// Finding is the result of one of Doctor's checks.
type Finding struct {
	// Check is config, disk, certificate, dns, proxy, tcp, tls, pin or clock.
	Check string `json:"check"`
	// Gateway is set for a check of the connection to one gateway.
	Gateway string `json:"gateway"`
	Status  Status `json:"status"`
	// Message says what was found and, unless all is well, what to do.
	Message string `json:"message"`
}

// Doctor checks what an agent with this configuration needs. It changes nothing,
// here or at a gateway, and works while the agent runs. A check that depends on a
// failed one is left out.
func Doctor(ctx context.Context, config Config) []Finding {
	var r report
	config, err := config.withDefaults()
	if err != nil {
		r.add("config", StatusFailed, "%s", err)
		return r.findings
	}
	r.disk(config.StateDir)
	identity, credentials, err := config.readKeys()
	var pin *signing.Pin
	if err != nil {
		r.add("certificate", StatusFailed, "%s", err)
	} else {
		pin = &identity.Pin
		r.certificate(credentials, config.Now())
	}
	for _, address := range config.Gateways {
		r.gateway = address
		r.network(ctx, config, pin, credentials)
	}
	return r.findings
}

type report struct {
	findings []Finding
	gateway  string
}

func (r *report) add(check string, status Status, format string, args ...any) {
	message := fmt.Sprintf(format, args...)
	r.findings = append(r.findings, Finding{Check: check, Gateway: r.gateway, Status: status, Message: message})
}

func (r *report) disk(folder string) {
	const mib = 1 << 20
	const failBelowMiB, warnBelowMiB = 4, 100
	existing := folder
	info, err := os.Stat(existing)
	for errors.Is(err, fs.ErrNotExist) && existing != filepath.Dir(existing) {
		existing = filepath.Dir(existing)
		info, err = os.Stat(existing)
	}
	var free uint64
	if err == nil && !info.IsDir() {
		err = errors.New("it is not a folder")
	} else if err == nil {
		free, err = state.FreeSpace(existing)
	}
	free /= mib
	switch {
	case err != nil:
		r.add("disk", StatusFailed, "cannot write to %s: %s; run as the folder's owner, or choose another", existing, err)
	case free < failBelowMiB:
		r.add("disk", StatusFailed,
			"%s has %d MiB free, and the agent refuses jobs when its journal cannot grow; free some space", existing, free)
	case free < warnBelowMiB:
		r.add("disk", StatusWarning, "%s has only %d MiB free; free some space", existing, free)
	default:
		r.add("disk", StatusOK, "%s is writable, with %d MiB free", existing, free)
	}
}

func (r *report) certificate(c *state.Credentials, now time.Time) {
	switch {
	case c == nil:
		r.add("certificate", StatusWarning,
			"there is none yet; the token is well formed, and `yak-agent run` will enrol with it")
	case now.After(c.Leaf().NotAfter):
		r.add("certificate", StatusWarning,
			"the certificate of agent %s expired %s ago; "+
				"a running agent renews it, unless it was revoked or has been offline for too long",
			c.Agent.AgentID, now.Sub(c.Leaf().NotAfter).Round(time.Second))
	default:
		r.add("certificate", StatusOK, "the certificate of agent %s is valid for another %s, with trust bundle %d",
			c.Agent.AgentID, c.Leaf().NotAfter.Sub(now).Round(time.Second), c.Bundle.GetVersion())
	}
}

// network checks each step of a connection to one gateway, and stops at the first that fails.
func (r *report) network(ctx context.Context, config Config, pin *signing.Pin, credentials *state.Credentials) {
	dialer := config.dialer(signing.Pin{})
	proxy, err := dialer.Proxy(r.gateway)
	if err != nil {
		r.add("proxy", StatusFailed, "%s", err)
		return
	}
	host, _, _ := net.SplitHostPort(r.gateway)
	hop, reached := "tcp", "the port is open"
	if proxy != nil {
		host = proxy.Hostname()
		hop = "proxy"
		reached = proxy.Host + " connects to the gateway"
	}
	lookup, cancel := context.WithTimeout(ctx, wirelimit.Handshake)
	defer cancel()
	addresses, err := net.DefaultResolver.LookupHost(lookup, host)
	if err != nil {
		r.add("dns", StatusFailed, "%s; check the name, and this host's resolver", err)
		return
	}
	r.add("dns", StatusOK, "%s is %s", host, strings.Join(addresses, ", "))
	if proxy == nil {
		r.add("proxy", StatusOK, "none applies; the connection is direct")
	}
	conn, err := dialer.DialTCP(ctx, r.gateway)
	if err != nil {
		r.add(hop, StatusFailed, "%s", err)
		return
	}
	_ = conn.Close()
	r.add(hop, StatusOK, "%s", reached)
	if pin != nil {
		dialer.Pin = *pin
		r.handshake(ctx, dialer, config.Transport, credentials)
	}
}

func (r *report) handshake(ctx context.Context, dialer *link.Dialer, transport Transport, credentials *state.Credentials) {
	probe, err := dialer.Probe(ctx, r.gateway)
	switch e := fault.From(err); {
	case e == nil:
	case e.Details["skew"] != "":
		r.add("pin", StatusOK, "the gateway presents the pinned root")
		r.add("clock", StatusFailed, "%s", e)
		return
	case e.Code == fault.Unauthorized:
		r.add("pin", StatusFailed, "%s", e)
		return
	default:
		r.add("tls", StatusFailed, "%s", e)
		return
	}
	switch {
	case probe.GRPC == nil && probe.HTTP == nil:
		r.add("tls", StatusOK, "TLS 1.3 works, with both HTTP/2 and HTTP/1.1")
	case probe.GRPC != nil && transport != WebSocket:
		status := StatusWarning
		if transport == GRPC {
			status = StatusFailed
		}
		r.add("tls", status, "gRPC does not get through, so the transport must be auto or websocket: %s", probe.GRPC)
	case probe.HTTP != nil && transport == WebSocket:
		r.add("tls", StatusFailed, "HTTP/1.1 does not get through, so the transport must be auto or grpc: %s", probe.HTTP)
	default:
		r.add("tls", StatusOK, "TLS 1.3 works with this agent's transport")
	}
	if credentials != nil && credentials.CheckIssuer(probe.Issuer) != nil {
		r.add("pin", StatusWarning,
			"the gateway is under the pinned root, by a CA that this agent's trust bundle does not list; "+
				"either the agent has missed a rotation and will catch up, or the gateway's credentials are old")
	} else {
		r.add("pin", StatusOK, "the gateway's certificate leads to the pinned root")
	}
	const noticeable = 30 * time.Second
	switch skew := probe.Skew.Abs().Round(time.Second); {
	case !probe.Timed:
		r.add("clock", StatusWarning,
			"the gateway did not tell its time; its certificate is valid by this host's clock")
	case skew > wirelimit.ClockSkew:
		r.add("clock", StatusFailed,
			"this host's clock is %s from the gateway's, and %s is the most allowed; set both by NTP", skew, wirelimit.ClockSkew)
	case skew > noticeable:
		r.add("clock", StatusWarning,
			"this host's clock is %s from the gateway's, and at %s it will be refused; set both by NTP", skew, wirelimit.ClockSkew)
	default:
		r.add("clock", StatusOK, "within %s of the gateway's", skew+time.Second)
	}
}
