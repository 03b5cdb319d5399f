package malformed

import (
	"bytes"
	"net/http"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func loongCollectorAt(address string) gateway.LoongCollector {
	return gateway.LoongCollector{Listen: address, Allow: []string{"127.0.0.1"}}
}

// FuzzLoongCollector calls every route of LoongCollector's protocol, in both dialects.
func FuzzLoongCollector(f *testing.F) {
	const held = `instance_id: "one" pipelines { name: "logs" version: 1 status: STATUS_FAILED message: "no" }
		instances { name: "a" version: -1 } commands: "\n\001a\030\002" `
	routes := []struct{ path, message, example string }{
		{"/Agent/Heartbeat", "Heartbeat", held + `capabilities: 7 flags: 1 agent_type: "loong" tags { name: "a" value: "b" }
			attributes { hostname: "host" version: "3" extras { name: "c" value: "d" } }`},
		{"/Agent/Heartbeat", "Heartbeat", held + `sequence: 1`},
		{"/Agent/FetchConfig", "Inventory", held},
		{"/Agent/FetchPipelineConfig", "Inventory", held},
		{"/Agent/FetchInstanceConfig", "Inventory", held},
		{"/Agent/ReportStatus", "Inventory", held},
	}
	sites, addresses := map[bool]*site{}, map[bool]string{}
	for spec, dialect := range map[bool]string{false: "released", true: "spec"} {
		addresses[spec] = testbed.FreeAddr(f)
		sites[spec] = startSite(f, func(c *gateway.Config) {
			c.Adapters.LoongCollector = loongCollectorAt(addresses[spec])
			c.Adapters.LoongCollector.Dialect = dialect
		})
		for i, r := range routes {
			f.Add(spec, uint8(i), r.example, []byte{}, nowhere, "")
			f.Add(spec, uint8(i), r.example, []byte{1}, nowhere, "")
			f.Add(spec, uint8(i), r.example, []byte{}, afterBody, "\x0a\x05cut")
			f.Add(spec, uint8(i), r.example, []byte{}, inHeaders, "Content-Encoding: gzip")
		}
	}
	f.Add(false, uint8(0), routes[0].example, []byte{}, inHeaders, "Content-Encoding: gzip\nAccept: */*")
	f.Add(false, uint8(0), routes[0].example, []byte{}, inQuery, "WaitForChange=true")
	f.Add(false, uint8(0), routes[0].example, []byte{}, inPath, "/%ff")

	f.Fuzz(func(t *testing.T, spec bool, index uint8, text string, edits []byte, place uint8, raw string) {
		s, route := sites[spec], routes[int(index)%len(routes)]
		name := protoreflect.FullName("yakgate.loongcollector.v2." + route.message)
		descriptor := expect.Must(protoregistry.GlobalTypes.FindMessageByName(name)).Descriptor()
		wire := expect.Must(proto.Marshal(s.build(descriptor, text, route.example, edits)))
		r := request{
			method: http.MethodPost, origin: "http://" + addresses[spec],
			target:  route.path + only(inPath, place, raw) + "?" + only(inQuery, place, raw),
			headers: only(inHeaders, place, raw), body: compressIfAsked(spoil(wire, place, raw), place, raw),
		}
		r.staysOpen = strings.Contains(r.target, "=") // It may ask to wait for a change.
		a, err := s.send(t.Context(), r)
		// The one exception: a well-formed heartbeat gets 503 while new agents arrive faster than the limit.
		throttled := a.status == http.StatusServiceUnavailable && bytes.Contains(a.body, []byte("too many new agents"))
		if err != nil || a.status >= http.StatusInternalServerError && !throttled {
			t.Errorf("%v\nwas answered with %v (%v)", r, a, err)
		}
		s.log.check(t)
	})
}
