package server_test

import (
	"fmt"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/yakgate/yakgate/api/client"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

func TestEachTransportNamesItsOwnRemedy(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web").Stop()
	g.AwaitAgent("web", func(a *apiv1.Agent) bool { return !a.GetConnected() })
	raw, key := newRawClient(t, g), must(client.LoadProfile(g.Profile)).APIKey
	for _, c := range []struct{ method, accept, request, overGRPC, overREST string }{
		{"FleetService.GetAgent", "", `{"name": "db"}`, "; ListAgents shows", "; GET /v1/agents shows"},
		{"JobService.WatchJob", "", `{"id": "7"}`, "; ListJobs shows", "; GET /v1/jobs shows"},
		// These errors are inside a stream that succeeds.
		{"QueryService.Query", "", `{"all": true, "sql": "SELECT 1"}`, "; GetAgent shows", "; GET /v1/agents/{name} shows"},
		{"QueryService.Query", "text/event-stream", `{"all": true, "sql": "SELECT 1"}`, "; GetAgent shows", "; GET /v1/agents/{name} shows"},
	} {
		method := must(protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName("yakgate.api.v1." + c.method)))
		call := attempt{method.(protoreflect.MethodDescriptor), bearer(key), c.request, 5}
		call.headers["accept"] = c.accept
		for want, send := range map[string]func(attempt) (string, error){c.overGRPC: raw.overGRPC, c.overREST: raw.overREST} {
			got := fmt.Sprint(send(call))
			if !strings.Contains(got, want) || strings.Contains(got, "`yakgate") || want == c.overREST && strings.Contains(got, c.overGRPC) {
				t.Errorf("%s gave %s, want the remedy %q and no other", c.method, got, want)
			}
		}
	}
}
