package malformed

import (
	"context"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	opampPath = "/v1/opamp"
	opampUID  = `instance_uid: "0123456789abcdef" capabilities: 65535 `
	// opampHello is the first message of the agent collector@host.
	opampHello = opampUID + `agent_description {
		identifying_attributes { key: "service.name" value { string_value: "collector" } }
		non_identifying_attributes { key: "host.name" value { string_value: "host" } } }
		effective_config { config_map { config_map { key: "collector" value { body: "level: warn" } } } }`
)

var agentToServer = new(protobufs.AgentToServer).ProtoReflect().Descriptor()

func (s *site) addOpAMPAgent(ctx context.Context) {
	hello := expect.Must(proto.Marshal(s.build(agentToServer, opampHello, "", nil)))
	if a := expect.Must(s.send(ctx, s.poll(hello))); a.status != http.StatusOK {
		panic(a)
	}
}

func (s *site) poll(body []byte) request {
	return request{
		method: http.MethodPost, origin: "https://" + s.OpAMPAddr(), target: opampPath, body: body,
		headers: "Content-Type: application/x-protobuf\nAuthorization: Bearer " + s.opampToken,
	}
}

// FuzzOpAMP sends an agent's messages as polls and on WebSockets, and downloads the packages that it is offered.
// An error in the protocol's own form must have the type BAD_REQUEST, unless the agent is over its budget of events.
func FuzzOpAMP(f *testing.F) {
	for _, text := range []string{
		opampHello,
		`instance_uid: "01ARZ3NDEKTSV4RRFFQ69G5FAV" flags: 1`,
		opampUID + `sequence_num: 1 health { healthy: true component_health_map { key: "a" value { status: "ok" } } }`,
		opampUID + `remote_config_status { last_remote_config_hash: "a" status: 3 error_message: "no" }`,
		opampUID + `package_statuses { packages { key: "plugin" value { name: "plugin" agent_has_version: "1" } } }`,
		opampUID + `connection_settings_request { opamp { certificate_request { csr: "a" } } }`,
		opampUID + `connection_settings_status { last_connection_settings_hash: "a" status: 1 }`,
		opampUID + `custom_capabilities { capabilities: "a" } custom_message { capability: "a" type: "b" data: "c" }`,
		opampUID + `available_components { hash: "a" components { key: "receivers" value {} } }`,
		opampUID + `agent_disconnect {}`,
	} {
		for _, socket := range []bool{false, true} {
			f.Add(socket, text, []byte{}, nowhere, "")
			f.Add(socket, text, []byte{1}, nowhere, "")
			f.Add(socket, text, []byte{}, afterBody, "\x1a\x05cut")
		}
	}
	for _, header := range []string{
		"Content-Encoding: gzip", "Content-Encoding: br", "Accept-Encoding: gzip;q=x", "Authorization: Bearer a",
		"Authorization: ", "Range: bytes=5-1,-0", "Content-Type: text/plain\nUpgrade: websocket\nConnection: Upgrade",
	} {
		f.Add(false, opampHello, []byte{}, inHeaders, header)
	}
	f.Add(true, opampHello, []byte{}, inBody, "\x01")
	f.Add(false, opampHello, []byte{}, inPath, "/packages/a/b/c?proof=d")

	next := renewedSites(f)
	f.Fuzz(func(t *testing.T, socket bool, text string, edits []byte, place uint8, raw string) {
		s := next()
		message := s.build(agentToServer, text, opampHello, edits)
		wire := expect.Must(proto.Marshal(message))
		var reply *protobufs.ServerToAgent
		if socket {
			reply = s.overWebSocket(t, spoil(append([]byte{0}, wire...), place, raw))
		} else {
			reply = s.overHTTP(t, wire, place, raw)
		}
		const badRequest = protobufs.ServerErrorResponseType_ServerErrorResponseType_BadRequest
		failure := reply.GetErrorResponse()
		overBudget := strings.Contains(failure.GetErrorMessage(), fleet.ErrOverBudget.Error())
		if failure != nil && failure.GetType() != badRequest && !overBudget {
			t.Errorf("%.2000v\nwas answered with %.1000v", message, failure)
		}
		s.log.check(t)
	})
}

// overHTTP returns nil unless the answer is a message.
func (s *site) overHTTP(t *testing.T, wire []byte, place uint8, raw string) *protobufs.ServerToAgent {
	send := func(r request) answer {
		r.headers += "\n" + only(inHeaders, place, raw)
		a, err := s.send(t.Context(), r)
		if err != nil || a.status >= http.StatusInternalServerError {
			t.Errorf("%v\nwas answered with %v (%v)", r, a, err)
		}
		return a
	}
	r := s.poll(compressIfAsked(spoil(wire, place, raw), place, raw))
	if path := only(inPath, place, raw); path != "" {
		r.method = http.MethodGet
		r.target += path
	}
	a := send(r)
	reply := new(protobufs.ServerToAgent)
	if a.status != http.StatusOK || proto.Unmarshal(a.body, reply) != nil {
		return nil
	}
	for _, offer := range reply.GetPackagesAvailable().GetPackages() {
		target := expect.Must(url.Parse(offer.GetFile().GetDownloadUrl())).RequestURI()
		send(request{method: http.MethodGet, origin: r.origin, target: target + only(inQuery, place, raw)})
	}
	return reply
}

// overWebSocket sends one frame on a new WebSocket, and returns the answer.
func (s *site) overWebSocket(t *testing.T, frame []byte) *protobufs.ServerToAgent {
	ctx, cancel := context.WithTimeout(t.Context(), testbed.Timeout)
	defer cancel()
	//nolint:bodyclose // the library closes it
	conn, refusal, err := websocket.Dial(ctx, "wss://"+s.OpAMPAddr()+opampPath, &websocket.DialOptions{
		HTTPClient: s.web, HTTPHeader: http.Header{"Authorization": {"Bearer " + s.opampToken}},
	})
	if err != nil {
		if refusal == nil || refusal.StatusCode >= http.StatusInternalServerError {
			t.Error(err)
		}
		return nil
	}
	defer conn.CloseNow() //nolint:errcheck // the gateway may have closed it
	conn.SetReadLimit(-1)
	_ = conn.Write(ctx, websocket.MessageBinary, frame) // Read reports a failure.
	_, data, err := conn.Read(ctx)
	if err != nil {
		if websocket.CloseStatus(err) != websocket.StatusMessageTooBig {
			t.Errorf("%.1000q had no answer: %v", frame, err)
		}
		return nil
	}
	reply := new(protobufs.ServerToAgent)
	expect.OK(proto.Unmarshal(data[1:], reply))
	return reply
}
