package opamp_test

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"testing"

	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestAnAgentThatUsesUpTheRateLeavesAnotherItsPart(t *testing.T) {
	t.Parallel()
	g := start(t, func(c *gateway.Config) { c.Adapters.OpAMP.Rate = 4 })
	greedy, other := g.agent("greedy", g.token("a")), g.agent("other", g.token("b"))
	other.request(http.MethodGet, g.url("https"), nil) // This opens its connection, and uses none of the rate.
	testbed.Eventually(t, "the rate to be used up", func() bool {
		return greedy.post(nil).status == http.StatusTooManyRequests
	})
	if r := other.post(other.encode(other.full())); r.status != http.StatusOK {
		t.Errorf("another agent got HTTP %d: %s", r.status, r.body)
	}
}

func TestUnfinishedPollsHaveATotal(t *testing.T) {
	t.Parallel()
	g := start(t)
	token, body := g.token("a"), make([]byte, wirelimit.FrameBytes-1)
	const polls = listen.AgentHeldBytes/wirelimit.FrameBytes + 2
	ended := make(chan error, polls)
	for range polls {
		conn, err := (&tls.Dialer{Config: g.trust()}).DialContext(t.Context(), "tcp", g.config.Adapters.OpAMP.Listen)
		check(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		fmt.Fprintf(conn, "POST /v1/opamp HTTP/1.1\r\nHost: gateway\r\nAuthorization: Bearer %s\r\n"+
			"Content-Type: application/x-protobuf\r\nContent-Length: %d\r\n\r\n", token, len(body)+1)
		_, _ = conn.Write(body) // The read below reports a closed connection.
		go func() {
			_, err := conn.Read(make([]byte, 1))
			ended <- err
		}()
	}
	if err := <-ended; err == nil {
		t.Error("no connection was closed before the first poll reached its deadline")
	}
	g.agent("other", g.token("b")).begin()
}
