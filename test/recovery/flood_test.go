//go:build linux

package recovery_test

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func dial(t *testing.T, address string) net.Conn {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", address)
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestConnectionsThatSayNothingAreClosedAndHoldNobodyUp(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	stopped := s.Agent("stopped")
	stopped.Stop()
	k := stateOf(t, stopped)
	own := tls.Certificate{Certificate: [][]byte{k.chain[0].Raw, k.chain[1].Raw}, PrivateKey: k.tls}

	silent := map[string]net.Conn{}
	for n := range 300 {
		silent[fmt.Sprint("before TLS, ", n)] = dial(t, s.AgentAddr)
	}
	silent["before TLS, at the API"] = dial(t, s.APIAddr)
	for name, opening := range map[string]struct{ protocol, words string }{
		"before HTTP/2's preface": {"h2", ""},
		"with no call":            {"h2", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\x00\x00\x00\x04\x00\x00\x00\x00\x00"},
		"within a header":         {"http/1.1", "GET /v1/connect HTTP/1.1\r\n"},
		"within a body":           {"http/1.1", "POST /v1/enroll HTTP/1.1\r\nHost: gateway\r\nContent-Length: 100\r\n\r\nx"},
		"before the hello": {"http/1.1", "GET /v1/connect HTTP/1.1\r\nHost: gateway\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n" +
			"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"},
	} {
		config := s.tlsConfig(own)
		config.NextProtos = []string{opening.protocol}
		conn := tls.Client(dial(t, s.AgentAddr), config)
		check(t, conn.HandshakeContext(t.Context()))
		_, err := io.WriteString(conn, opening.words)
		check(t, err)
		silent[name] = conn
	}

	s.works(s.Agent("web-1"), "beside-them")
	deadline := time.Now().Add(testbed.Timeout)
	for name, conn := range silent {
		check(t, conn.SetReadDeadline(deadline))
		if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("a connection that fell silent %s is still open", name)
		}
	}
}

func TestSilentConnectionsCannotUseUpAGatewaysOpenFiles(t *testing.T) {
	t.Parallel()
	const files = 256
	launcher := write(t, "yakgate", fmt.Sprintf("#!/bin/sh\nulimit -n %d\nexec '%s' \"$@\"\n", files, harness.Binary(t, "yakgate")))
	s := newSite(t, harness.Executable(executable(t, launcher)))
	for range 2 * files {
		dial(t, s.AgentAddr)
		dial(t, s.APIAddr)
	}
	s.works(s.Agent("web-1"), "beside-them")
	s.cli(0, "audit", "export", "--out", t.TempDir()+"/export")
	if log := s.Log(); strings.Contains(log, "too many open files") {
		t.Errorf("the gateway ran out of files")
	}
}

func TestAnAgentThatStopsReadingHoldsNobodyUp(t *testing.T) {
	t.Parallel()
	transports(t, func(t *testing.T, transport harness.Option) {
		s := newSite(t, harness.Flags("--heartbeat", "10m"))
		stalled, other := s.Agent("stalled", transport), s.Agent("other", transport)
		stalled.Pause()
		// More than the sockets and the gateway's queue for new requests take.
		ids := make([]string, 12)
		for n := range ids {
			req := s.marked(stalled, fmt.Sprint("large-", n), "# "+strings.Repeat("x", 700<<10))
			req.Lane = fmt.Sprint(n)
			ids[n] = s.Enqueue(req).GetId()
		}
		s.works(other, "beside-it")
		stalled.Resume()
		for n, id := range ids {
			s.Await(id, succeeded)
			s.wantStarts(fmt.Sprint("large-", n), 1)
		}
	})
}

func TestAnAgentThatFloodsHitsItsLimitsAndHoldsNobodyUp(t *testing.T) {
	t.Parallel()
	s := newSite(t, harness.Flags("--heartbeat", "10m"))
	rogue, other := s.Agent("rogue"), s.Agent("other")
	rogue.Stop()
	id := s.send(rogue, "flood")
	p, err := stateOf(t, rogue).connect(s)
	check(t, err)
	check(t, p.await(agentv1.EventType_COMMAND_REQUEST, new(agentv1.CommandRequest)))

	// It sends ten times the output that a job may have, and reads no acknowledgement.
	chunk, seq := bytes.Repeat([]byte("y"), wirelimit.OutputChunkBytes), uint64(0)
	enough, flooded := make(chan struct{}), make(chan error, 1)
	go func() {
		var err error
		for served := false; err == nil && (!served || seq < 10*wirelimit.OutputBytes/wirelimit.OutputChunkBytes); {
			seq++
			err = p.say(agentv1.EventType_COMMAND_LOG, &agentv1.CommandLog{JobId: id, Seq: seq, Data: chunk})
			select {
			case <-enough:
				served = true
			default:
			}
		}
		flooded <- err
	}()
	for n := range 5 {
		s.works(other, fmt.Sprint("beside-it-", n))
	}
	close(enough)
	check(t, <-flooded)
	check(t, p.say(agentv1.EventType_COMMAND_RESULT, &agentv1.CommandResult{JobId: id, Seq: seq + 1, Outcome: new(agentv1.Outcome)}))
	output := s.Await(id, succeeded).GetResult().GetOutput()
	if kept := strings.Count(output, string(chunk)) * len(chunk); kept != wirelimit.OutputBytes {
		t.Errorf("%d bytes of output were stored, want %d", kept, wirelimit.OutputBytes)
	}
	wantText(t, strings.ReplaceAll(output, string(chunk), ""), "left out")

	check(t, p.say(agentv1.EventType_COMMAND_LOG, &agentv1.CommandLog{JobId: id, Seq: seq + 2, Data: make([]byte, wirelimit.OutputBytes)}))
	if err := p.await(agentv1.EventType_WELCOME, nil); !fault.Is(err, fault.LimitExceeded) {
		t.Errorf("a frame that is too large got %v", err)
	}
}

func TestFailedEnrolmentsAreLimitedAndAGoodTokenStillWorks(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	service, ctx := s.agentService(), s.Context()
	for failures := 0; ; failures++ {
		_, err := service.Enroll(ctx, &agentv1.EnrollRequest{Token: "yakt1_mistyped"})
		check(t, ctx.Err())
		if e := fault.FromStatus(err); e.Code == fault.LimitExceeded {
			if failures < issuer.EnrolmentAttempts || e.RetryAfter() <= 0 {
				t.Errorf("after %d failures the limit says to wait %s", failures, e.RetryAfter())
			}
			break
		}
	}
	s.works(s.Agent("neighbour"), "enrolled")
	_, metrics := s.Ops("/metrics")
	wantText(t, metrics, `code="ERR_LIMIT_EXCEEDED"`)
	if agents := s.Events(&apiv1.EventFilter{Types: []string{audit.AgentEnrolled}}); len(agents) != 1 {
		t.Errorf("%d agents enrolled", len(agents))
	}
}
