package opamp_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"net/http"
	"testing"

	"github.com/coder/websocket"
	"github.com/google/uuid"
	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/test/testbed"
)

type (
	up   = protobufs.AgentToServer
	down = protobufs.ServerToAgent
)

const (
	everyCapability = uint64(protobufs.AgentCapabilities_AgentCapabilities_ReportsAvailableComponents<<1 - 1)
	reportFullState = uint64(protobufs.ServerToAgentFlags_ServerToAgentFlags_ReportFullState)

	applied = protobufs.RemoteConfigStatuses_RemoteConfigStatuses_APPLIED
	failed  = protobufs.RemoteConfigStatuses_RemoteConfigStatuses_FAILED
)

// agent says just what a test tells it to, by polls unless it has dialled.
type agent struct {
	*site
	name, secret string
	uid          []byte
	capabilities uint64
	sequence     uint64
	certificate  *tls.Certificate
	socket       *websocket.Conn
	inbox        chan *down
	web          *http.Client
}

func (g *site) agent(name, token string) *agent {
	uid := uuid.New()
	return &agent{site: g, name: name, secret: token, uid: uid[:], capabilities: everyCapability}
}

// duplicate is another process with the same UID.
func (a *agent) duplicate(token string) *agent {
	duplicate := a.agent(a.name, token)
	duplicate.uid = a.uid
	return duplicate
}

// use switches to the certificate of an offer, and drops the token.
func (a *agent) use(offer *down) {
	a.t.Helper()
	c := offer.GetConnectionSettings().GetOpamp().GetCertificate()
	pair, err := tls.X509KeyPair(c.GetCert(), c.GetPrivateKey())
	check(a.t, err)
	a.certificate, a.secret, a.web = &pair, "", nil
}

func (a *agent) client() *http.Client {
	if a.web == nil {
		config := a.trust()
		if a.certificate != nil {
			config.Certificates = []tls.Certificate{*a.certificate}
		}
		a.web = &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableCompression: true}}
		a.t.Cleanup(a.web.CloseIdleConnections)
	}
	return a.web
}

func (a *agent) header() http.Header {
	if a.secret == "" {
		return http.Header{}
	}
	return http.Header{"Authorization": {"Bearer " + a.secret}}
}

type response struct {
	status int
	header http.Header
	body   []byte
}

// request takes headers as pairs.
func (a *agent) request(method, url string, body []byte, headers ...string) response {
	a.t.Helper()
	r, err := http.NewRequestWithContext(a.t.Context(), method, url, bytes.NewReader(body))
	check(a.t, err)
	r.Header = a.header()
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	reply, err := a.client().Do(r)
	check(a.t, err)
	defer reply.Body.Close()
	body, err = io.ReadAll(reply.Body)
	check(a.t, err)
	return response{reply.StatusCode, reply.Header, body}
}

func (a *agent) post(body []byte, headers ...string) response {
	a.t.Helper()
	return a.request(http.MethodPost, a.url("https"), body, append(headers, "Content-Type", "application/x-protobuf")...)
}

func (a *agent) decode(r response) *down {
	a.t.Helper()
	m := new(down)
	if r.status != http.StatusOK || proto.Unmarshal(r.body, m) != nil {
		a.t.Fatalf("HTTP %d: %s", r.status, r.body)
	}
	return m
}

func (a *agent) encode(m *up) []byte {
	a.t.Helper()
	m.InstanceUid, m.SequenceNum, m.Capabilities = a.uid, a.sequence, a.capabilities
	a.sequence++
	data, err := proto.Marshal(m)
	check(a.t, err)
	return data
}

func (a *agent) dial() *agent {
	a.t.Helper()
	conn, _, err := websocket.Dial(a.t.Context(), a.url("wss"), &websocket.DialOptions{ //nolint:bodyclose // the library does
		HTTPClient: a.client(), HTTPHeader: a.header(), CompressionMode: websocket.CompressionNoContextTakeover,
	})
	check(a.t, err)
	inbox := make(chan *down, 64)
	a.socket, a.inbox = conn, inbox
	go func() {
		defer close(inbox)
		for {
			_, data, err := conn.Read(a.t.Context())
			m := new(down)
			if err != nil || data[0] != 0 || proto.Unmarshal(data[1:], m) != nil {
				return
			}
			inbox <- m
		}
	}()
	return a
}

// next is nil once the socket has closed.
func (a *agent) next() *down {
	a.t.Helper()
	ctx, cancel := context.WithTimeout(a.t.Context(), testbed.Timeout)
	defer cancel()
	select {
	case m := <-a.inbox:
		return m
	case <-ctx.Done():
		a.t.Fatal("no message came")
		return nil
	}
}

func (a *agent) write(data []byte) *down {
	a.t.Helper()
	check(a.t, a.socket.Write(a.t.Context(), websocket.MessageBinary, data))
	return a.next()
}

func (a *agent) say(m *up) *down {
	a.t.Helper()
	if a.socket != nil {
		return a.write(append([]byte{0}, a.encode(m)...))
	}
	for data := a.encode(m); ; {
		if r := a.post(data); r.status != http.StatusTooManyRequests {
			return a.decode(r)
		}
	}
}

func text(key, value string) *protobufs.KeyValue {
	return &protobufs.KeyValue{Key: key, Value: &protobufs.AnyValue{Value: &protobufs.AnyValue_StringValue{StringValue: value}}}
}

func (a *agent) full() *up {
	return &up{
		AgentDescription: &protobufs.AgentDescription{IdentifyingAttributes: []*protobufs.KeyValue{text("service.name", a.name)}},
		Health:           &protobufs.ComponentHealth{Healthy: true},
	}
}

// begin is the first message of a new process.
func (a *agent) begin() *down {
	a.t.Helper()
	a.sequence = 0
	return a.say(a.full())
}

func (a *agent) poll() *down {
	a.t.Helper()
	return a.say(new(up))
}

func (a *agent) pollFor(what string, cond func(*down) bool) (m *down) {
	a.t.Helper()
	testbed.Eventually(a.t, what, func() bool {
		m = a.poll()
		return cond(m)
	})
	return m
}

func hasConfig(m *down) bool { return m.GetRemoteConfig() != nil }

func configStatus(offer *down, status protobufs.RemoteConfigStatuses) *up {
	return &up{RemoteConfigStatus: &protobufs.RemoteConfigStatus{LastRemoteConfigHash: offer.GetRemoteConfig().GetConfigHash(), Status: status}}
}

// wantNothing fails unless a message is a bare acknowledgement.
func wantNothing(t *testing.T, m *down) {
	t.Helper()
	if m == nil || !proto.Equal(m, &down{InstanceUid: m.GetInstanceUid(), Capabilities: m.GetCapabilities()}) {
		t.Fatalf("want only an acknowledgement, and got %v", m)
	}
}

func (a *agent) wantRefusal(words string) {
	a.t.Helper()
	if r := a.post(a.encode(a.full())); r.status != http.StatusUnauthorized || !bytes.Contains(r.body, []byte(words)) {
		a.t.Fatalf("want HTTP 401 with %q, and got %d: %s", words, r.status, r.body)
	}
}

func bothTransports(t *testing.T, test func(t *testing.T, connect func(*agent) *agent)) {
	t.Helper()
	for name, connect := range map[string]func(*agent) *agent{"http": func(a *agent) *agent { return a }, "websocket": (*agent).dial} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, connect)
		})
	}
}
