package server_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/google/uuid"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestPageTokensHoldNoHiddenIDAndWorkOnAnyGateway(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Store(testbed.Redis(t).URL))
	g.LibraryAgents(3, nil)
	var hidden []string
	for _, name := range []string{"lib-0", "lib-1", "lib-2", "lib-2", "lib-0"} {
		job := g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: name, Type: "PING"})
		if name != "lib-0" {
			hidden = append(hidden, job.GetId(), job.GetServerId())
		}
	}
	must(g.Client.Fleet.LabelAgent(g.Context(), &apiv1.LabelAgentRequest{Name: "lib-0", Set: map[string]string{"env": "dev"}}))
	newKey := func(selector string) *apiv1.CreateKeyResponse {
		req := &apiv1.CreateKeyRequest{Name: "k", Role: apiv1.Role_ROLE_ADMIN, Selector: selector}
		return must(g.Client.Access.CreateKey(g.Context(), req))
	}
	key := newKey("env=dev").GetSecret()
	hidden = append(hidden, newKey("").GetKey().GetId(), newKey("").GetKey().GetId())

	gateways := []rawClient{newRawClient(t, g), newRawClient(t, g.Peer())}
	wantItems := map[protoreflect.Name]int{"ListJobs": 2, "ListAgents": 1, "ListKeys": 1}
	for _, method := range served(gateways[0]) {
		if method.Input().Fields().ByName("page_token") == nil || method.Name() == "ListEvents" {
			continue
		}
		// Each list would take one of these for a position, if it got to see it.
		for _, madeUp := range []string{"1", "YQ"} {
			request := map[string]string{"page_token": madeUp}
			if method.Input().Fields().ByName("id") != nil {
				request["id"] = uuid.NewString()
			}
			owner := bearer(must(client.LoadProfile(g.Profile)).APIKey)
			_, err := gateways[0].overGRPC(attempt{method, owner, string(must(json.Marshal(request))), 1})
			expect.Fault(t, err, fault.InvalidArgs, "page_token")
		}
		want, paged := wantItems[method.Name()]
		for token, pages := "", 0; paged && (token != "" || pages == 0); pages++ {
			request := fmt.Sprintf(`{"page_size": 1, "page_token": %q}`, token)
			reply := must(gateways[pages%2].overGRPC(attempt{method, bearer(key), request, 1}))
			if i := slices.IndexFunc(hidden, func(id string) bool { return holds(reply, id) }); i >= 0 {
				t.Errorf("%s shows %s in %s", method.Name(), hidden[i], reply)
			}
			var page struct {
				Jobs, Agents, Keys []json.RawMessage
				NextPageToken      string
			}
			expect.OK(json.Unmarshal([]byte(reply), &page))
			want -= len(page.Jobs) + len(page.Agents) + len(page.Keys)
			token = page.NextPageToken
		}
		if want != 0 {
			t.Errorf("the pages of %s lack %d items", method.Name(), want)
		}
	}
}
