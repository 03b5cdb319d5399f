package agentconn

import (
	"testing"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/costtest"
)

func TestEveryFrameTypeHasOneRowOfCosts(t *testing.T) {
	types := agentv1.EventType_WELCOME.Descriptor().Values()
	for i := range types.Len() {
		kind := agentv1.EventType(types.Get(i).Number())
		cost, sent := toAgent[kind]
		if row, received := fromAgent[kind]; received && sent {
			t.Errorf("%s has two rows", kind)
		} else if received {
			cost = row.Cost
		}
		costtest.WantRow(t, kind.String(), cost)
	}
}
