//go:build linux

package recovery_test

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestALinkThatDropsAfterTheStartGivesOneStartAndOneResult(t *testing.T) {
	t.Parallel()
	transports(t, func(t *testing.T, transport harness.Option) {
		s, gate := newSite(t), newGate(t)
		link := testbed.Proxy(t, s.AgentAddr)
		a := s.Agent("web-1", transport, via(link.Addr))
		id := s.begin(a, "migrate", "echo one", gate.wait(), "echo two")

		// The job is sent again while it runs, and once more after it has ended.
		link.Cut()
		s.AwaitAgent(a.Name, disconnected)
		link.Heal()
		s.ping(a.Name)
		link.Cut()
		gate.open()
		awaitLog(t, a.Log, "finished a job", id)
		link.Heal()

		s.works(a, "next")
		s.wantStarts("migrate", 1)
		if output := s.Await(id, succeeded).GetResult().GetOutput(); output != "one\ntwo\n" {
			t.Errorf("the output is %q", output)
		}
		if results := s.Events(&apiv1.EventFilter{JobId: id, Types: []string{audit.CommandResult}}); len(results) != 1 {
			t.Errorf("the log has %d results", len(results))
		}
	})
}

func (s *site) ping(name string) {
	s.t.Helper()
	s.Await(s.Enqueue(&apiv1.EnqueueJobRequest{ServerId: name, Type: "PING"}).GetId(), succeeded)
}

func TestBothEndsNoticeThatPacketsVanish(t *testing.T) {
	t.Parallel()
	transports(t, func(t *testing.T, transport harness.Option) {
		s := newSite(t, harness.Flags("--heartbeat", "1s"))
		nat := testbed.Proxy(t, s.AgentAddr)
		// Each end has a test of its own, or the one that noticed first would tell the other.
		returns, stays := s.Agent("returns", transport, via(nat.Addr)), s.Agent("stays-away", transport, via(nat.Addr))
		stays.Pause()
		nat.Forget()
		id := s.send(returns, "sent-into-the-void")

		awaitLog(t, returns.Log, "the gateway has been silent for 3s")
		s.AwaitAgent(stays.Name, func(a *apiv1.Agent) bool {
			return !a.GetConnected() && a.GetState() != apiv1.AgentState_AGENT_STATE_ONLINE
		})
		s.Await(id, succeeded)
		s.wantStarts("sent-into-the-void", 1)
	})
}

// balancer is HAProxy in TCP mode.
type balancer struct {
	addr, control string
	t             *testing.T
}

func newBalancer(t *testing.T, target string, rules ...string) *balancer {
	t.Helper()
	b := &balancer{testbed.FreeAddr(t), testbed.FreeAddr(t), t}
	config := fmt.Sprintf(`global
  maxconn 100
  nbthread 1
  stats socket ipv4@%s level admin
listen gateways
  mode tcp
  bind %s
  timeout connect 60s
  timeout client 5m
  timeout server 5m
  server one %s
  %s
`, b.control, b.addr, target, strings.Join(rules, "\n  "))
	testbed.Start(t, testbed.Program(t, "haproxy"), "-db", "-f", write(t, "haproxy.cfg", config)).AwaitPort(b.addr)
	return b
}

// cut ends every stream, as a balancer does that limits their lives.
func (b *balancer) cut() {
	b.t.Helper()
	conn, err := new(net.Dialer).DialContext(b.t.Context(), "tcp", b.control)
	check(b.t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, "shutdown sessions server gateways/one\n")
	check(b.t, err)
	if answer, err := io.ReadAll(conn); err != nil || strings.TrimSpace(string(answer)) != "" {
		b.t.Fatalf("HAProxy did not cut its streams: %s %v", answer, err)
	}
}

// counter is a command that prints 1, 2, 3 and so on until it is stopped.
type counter struct{ flag string }

func newCounter(t *testing.T) counter { t.Helper(); return counter{write(t, "counting", "")} }

func (c counter) command() string {
	return fmt.Sprintf(`n=0; while [ -e '%s' ] && [ $n -lt 6000 ]; do n=$((n+1)); echo $n; sleep 0.05; done; echo "counted $n"`, c.flag)
}

func (c counter) stop() { _ = os.Remove(c.flag) }

func wantWholeCount(t *testing.T, output string) {
	t.Helper()
	lines := strings.Split(strings.TrimSuffix(output, "\n"), "\n")
	for i, line := range lines {
		want := fmt.Sprint(i + 1)
		if i == len(lines)-1 {
			want = fmt.Sprint("counted ", i)
		}
		if line != want {
			t.Fatalf("line %d of the output is %q, want %q", i+1, line, want)
		}
	}
}

func TestAJobKeepsItsWholeLogBehindABalancerThatCutsStreams(t *testing.T) {
	t.Parallel()
	transports(t, func(t *testing.T, transport harness.Option) {
		s, counter := newSite(t, harness.Flags("--heartbeat", "1s")), newCounter(t)
		balancer := newBalancer(t, s.AgentAddr)
		a := s.Agent("web-1", transport, via(balancer.addr))
		id := s.begin(a, "long", counter.command())
		const cuts = 10
		for range cuts {
			before := s.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected).GetRemoteAddress()
			balancer.cut()
			s.AwaitAgent(a.Name, func(a *apiv1.Agent) bool { return a.GetRemoteAddress() != before })
			s.ping(a.Name)
		}
		counter.stop()
		wantWholeCount(t, s.Await(id, succeeded).GetResult().GetOutput())
		s.wantStarts("long", 1)
	})
}

func TestFollowingALogHasNoGapAndNoRepeatThroughCrashesOfTheGateway(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		s, counter := newSite(t, store, harness.Flags("--heartbeat", "1s")), newCounter(t)
		id := s.begin(s.Agent("web-1"), "long", counter.command())
		shown := filepath.Join(t.TempDir(), "stdout")
		follower := testbed.StartCmd(t, exec.CommandContext(t.Context(), "/bin/sh", "-c", `exec "$@" > "$0"`,
			shown, harness.Binary(t, "yakgate"), "job", "logs", "-f", id, "--profile", s.Profile))
		awaitMore := func() {
			size := func() int { text, _ := os.ReadFile(shown); return len(text) }
			before := size()
			follower.Await("more output", func() bool { return size() > before })
		}
		for range 2 {
			awaitMore()
			s.Kill()
			s.Start()
		}
		awaitMore()
		counter.stop()
		if code := follower.Wait(); code != 0 {
			t.Errorf("job logs -f exited with %d", code)
		}
		wantWholeCount(t, read(t, shown))
	})
}

func TestAutoUsesWebSocketWhereHTTP2DoesNotGetThrough(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	filter := newBalancer(t, s.AgentAddr, "tcp-request inspect-delay 60s",
		"tcp-request content reject if { req.ssl_alpn -m str h2 }", "tcp-request content accept if { req.ssl_hello_type 1 }")
	a := s.Agent("filtered", via(filter.addr))
	s.works(a, "fell-back")
	if transport := s.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected).GetTransport(); transport != "websocket" {
		t.Errorf("the agent is connected by %s", transport)
	}

	a.Stop()
	a.Start(harness.Flags("--transport", "grpc"))
	awaitLog(t, a.Log, "did not answer", "yak-agent doctor")
}

func TestEnrolmentAndBothTransportsWorkThroughAnHTTPProxy(t *testing.T) {
	t.Parallel()
	transports(t, func(t *testing.T, transport harness.Option) {
		s, port := newSite(t), testbed.FreePort(t)
		address := fmt.Sprintf("127.0.0.1:%d", port)
		config := fmt.Sprintf("Listen 127.0.0.1\nPort %d\nTimeout 600\nLogLevel Connect\nBasicAuth agent sesame\n", port)
		proxy := testbed.Start(t, testbed.Program(t, "tinyproxy"), "-d", "-c", write(t, "tinyproxy.conf", config))
		proxy.AwaitPort(address)
		// To the agent 127.1 is a name, so it takes the proxy, whose C library reads
		// it as loopback.
		gateway := strings.Replace(s.AgentAddr, "127.0.0.1", "127.1", 1)

		a := s.NewAgent("web-1")
		a.Start(transport, via(gateway), harness.Env("HTTPS_PROXY=http://agent:barley@"+address))
		awaitLog(t, a.Log, "wants a user and password")
		a.Kill()
		if strings.Contains(a.Log(), "barley") {
			t.Error("the agent's log has the proxy's password")
		}

		a.Start(harness.Env("HTTPS_PROXY=http://agent:sesame@" + address))
		s.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected)
		s.works(a, "proxied")
		proxy.Kill()
		s.AwaitAgent(a.Name, disconnected)
		awaitLog(t, a.Log, "cannot reach the proxy")
	})
}
