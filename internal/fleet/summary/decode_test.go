package summary

import (
	"maps"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func FuzzSkimmingAgreesWithDecoding(f *testing.F) {
	f.Add("web-1", "env", "prod", "", int32(1), true, false)
	f.Add("", "protocol", "native", fleet.OpAMP, int32(3), false, false)
	f.Add("\x0a\x05", "", "", fleet.Native, int32(5), false, true)
	f.Fuzz(func(t *testing.T, name, key, value, protocol string, state int32, connected, gone bool) {
		skim := skimmer{}
		_, _ = skim.member(store.Record{Value: []byte(name)}) // whatever it holds, it must not panic
		a := &apiv1.Agent{
			Name: name, State: apiv1.AgentState(state), Connected: connected, Protocol: protocol, AgentVersion: value,
			Labels: map[string]string{key: value}, Facts: map[string]string{key: value, "os": "linux"},
		}
		data, err := proto.Marshal(&recordv1.Agent{Agent: a, Fence: 7, Decommissioned: gone})
		if err != nil || strings.HasPrefix(key, selector.FactPrefix) {
			return // no such record is stored
		}
		m, err := skim.member(store.Record{Key: fleet.Server{TenantID: "tenant", ID: "server"}.Key(), Value: data})
		if err != nil || (m == nil) != gone {
			t.Fatal(m, err)
		}
		if gone {
			return
		}
		labels := map[string]string{}
		for _, l := range m.labels {
			labels[l.Value().key] = m.label(l.Value().key)
		}
		if m.id != "server" || m.name != name || m.condition != conditionOf(a.GetState(), connected) || !maps.Equal(labels, fleet.Labels(a)) {
			t.Errorf("%v reads as %+v with %v", a, m, labels)
		}
	})
}
