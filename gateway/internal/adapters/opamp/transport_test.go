package opamp_test

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/open-telemetry/opamp-go/protobufs"

	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

func zip(t *testing.T, data []byte) []byte {
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, err := w.Write(data)
	check(t, err)
	check(t, w.Close())
	return zipped.Bytes()
}

func wantBadRequest(t *testing.T, m *down, words string) {
	t.Helper()
	e := m.GetErrorResponse()
	if e.GetType() != protobufs.ServerErrorResponseType_ServerErrorResponseType_BadRequest || !strings.Contains(e.GetErrorMessage(), words) || m.GetCapabilities() != 0 {
		t.Errorf("want only a bad request with %q, and got %v", words, m)
	}
}

func TestPollsAreCompressedBothWays(t *testing.T) {
	t.Parallel()
	g := start(t)
	content := "padding: " + strings.Repeat("x", 1000)
	g.apply("a", content, 0)
	a := g.agent("a", g.token("a"))
	r := a.post(zip(t, a.encode(a.full())), "Content-Encoding", "gzip", "Accept-Encoding", "br, gzip;q=0.5")
	unzipped, err := gzip.NewReader(bytes.NewReader(r.body))
	check(t, err)
	r.body, err = io.ReadAll(unzipped)
	check(t, err)
	if m := a.decode(r); r.header.Get("Content-Encoding") != "gzip" || !strings.Contains(m.String(), content) {
		t.Errorf("got %v, %v", r.header, m)
	}
	b := g.agent("b", a.secret)
	if !hasConfig(b.decode(b.post(b.encode(b.full()), "Accept-Encoding", "gzip;q=0"))) {
		t.Error("an agent that refuses gzip got no configuration")
	}
}

func TestAMalformedMessageGetsBadRequestAndCostsNobodyElse(t *testing.T) {
	t.Parallel()
	g := start(t)
	token := g.token("a")
	other, poller, dialler := g.agent("other", token).dial(), g.agent("poller", token), g.agent("dialler", token).dial()
	other.begin()
	for words, data := range map[string][]byte{"protobuf": {0xff, 0xff}, "instance_uid": {0x0a, 1, 'x'}, "these 0 bytes": {}} {
		wantBadRequest(t, poller.decode(poller.post(data)), words)
		wantBadRequest(t, dialler.write(append([]byte{0}, data...)), words)
	}
	wantBadRequest(t, dialler.write([]byte{1}), "header")
	check(t, dialler.socket.Write(t.Context(), websocket.MessageText, []byte("hello")))
	wantBadRequest(t, dialler.next(), "binary")
	wantBadRequest(t, poller.decode(poller.post([]byte("plain"), "Content-Encoding", "gzip")), "gzip")
	wantBadRequest(t, poller.decode(poller.post(nil, "Content-Encoding", "br")), "not supported")
	if r := poller.request(http.MethodGet, g.url("https"), nil); r.status != http.StatusBadRequest {
		t.Errorf("a browser got HTTP %d", r.status)
	}
	wantNothing(t, dialler.begin())
	wantNothing(t, poller.begin())
	wantBadRequest(t, poller.say(&up{Health: &protobufs.ComponentHealth{LastError: strings.Repeat("x", opamp.OpAMPStateBytes)}}), "limit")
	wantBadRequest(t, poller.say(&up{CustomMessage: &protobufs.CustomMessage{Data: make([]byte, opamp.OpAMPCustomBytes)}}), "custom_message")
	wantNothing(t, other.poll())
}

func TestTheSizeLimitHoldsAfterDecompression(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	huge := a.encode(&up{CustomMessage: &protobufs.CustomMessage{Data: make([]byte, wirelimit.FrameBytes)}})
	wantBadRequest(t, a.decode(a.post(zip(t, huge), "Content-Encoding", "gzip")), "after decompression")

	_ = a.dial().socket.Write(t.Context(), websocket.MessageBinary, append([]byte{0}, huge...)) // it may be cut short
	if m := a.next(); m != nil {
		t.Errorf("the socket should close, and it said %v", m)
	}
}

func TestOverloadIsRefusedWithRetryAfterBeforeTheUpgrade(t *testing.T) {
	t.Parallel()
	g := start(t, func(c *gateway.Config) { c.Adapters.OpAMP.Rate = 1 })
	a := g.agent("a", g.token("a"))
	for what, try := range map[string]func() response{
		"a poll":     func() response { return a.post(nil) },
		"an upgrade": func() response { return a.request(http.MethodGet, g.url("https"), nil, "Upgrade", "websocket") },
	} {
		testbed.Eventually(t, what+" to be refused", func() bool {
			r := try()
			seconds, _ := strconv.Atoi(r.header.Get("Retry-After"))
			return r.status == http.StatusTooManyRequests && seconds > 0
		})
	}
}

func TestWithoutTheStoreAgentsAreToldToComeBack(t *testing.T) {
	t.Parallel()
	redis := testbed.Redis(t)
	g := start(t, func(c *gateway.Config) { c.Redis.URL = redis.URL }, heartbeat(time.Hour))
	token := g.token("a")
	dialler, poller := g.agent("dialler", token).dial(), g.agent("poller", token)
	dialler.begin()
	redis.Kill()
	if e := dialler.poll().GetErrorResponse(); e.GetType() != protobufs.ServerErrorResponseType_ServerErrorResponseType_Unavailable || e.GetRetryInfo().GetRetryAfterNanoseconds() == 0 {
		t.Errorf("the socket got %v", e)
	}
	if r := poller.post(poller.encode(poller.full())); r.status != http.StatusServiceUnavailable || r.header.Get("Retry-After") == "" {
		t.Errorf("the poll got HTTP %d, %v", r.status, r.header)
	}
}

func TestOneSocketCarriesManyAgentsAndEachCanDisconnect(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a")).dial()
	b := g.agent("b", a.secret)
	b.socket, b.inbox, b.uid = a.socket, a.inbox, []byte("01arz3ndektsv4rrffq69g5fav")
	for _, each := range []*agent{a, b} {
		if m := each.begin(); !bytes.Equal(m.GetInstanceUid(), each.uid) {
			t.Fatalf("%s was answered with %v", each.name, m)
		}
	}
	wantNothing(t, a.say(&up{AgentDisconnect: new(protobufs.AgentDisconnect)}))
	g.awaitAgent("a", func(a *apiv1.Agent) bool { return !a.GetConnected() })
	wantNothing(t, b.poll())
	g.awaitAgent("01ARZ3NDEKTSV4RRFFQ69G5FAV", connected)
	g.stop()
	if m := a.next(); m != nil {
		t.Errorf("the socket should close with the gateway, and it said %v", m)
	}
}
