package opamp_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/open-telemetry/opamp-go/protobufs"

	"github.com/yakgate/yakgate/internal/fleet"
)

// flap reports many new capabilities in each message, until the gateway refuses one for the agent's budget.
func (a *agent) flap() {
	a.t.Helper()
	for i := range fleet.AgentEvents {
		m := &up{CustomCapabilities: new(protobufs.CustomCapabilities)}
		for n := range 40 {
			m.CustomCapabilities.Capabilities = append(m.CustomCapabilities.Capabilities, fmt.Sprintf("%0100d%0100d", i, n))
		}
		var refusal string
		if a.socket != nil {
			refusal = a.say(m).GetErrorResponse().GetErrorMessage()
		} else if r := a.post(a.encode(m)); r.status == http.StatusTooManyRequests {
			refusal = string(r.body)
		}
		if strings.Contains(refusal, "budget of events") {
			return
		}
	}
	a.t.Fatal("no message was refused")
}

func TestAnAgentPastItsBudgetIsRefusedAndLaterAskedForItsNewestState(t *testing.T) {
	t.Parallel()
	bothTransports(t, func(t *testing.T, connect func(*agent) *agent) {
		g := start(t, heartbeat(5*time.Second))
		token := g.token("a")
		a, other := connect(g.agent("a", token)), connect(g.agent("other", token))
		a.begin()
		other.begin()
		a.flap()
		wantNothing(t, other.poll())

		asks := func(m *down) bool { return m.GetFlags()&reportFullState != 0 }
		if a.socket == nil {
			a.pollFor("the request for the full state", asks)
		} else if m := a.next(); !asks(m) {
			t.Fatalf("the silent agent got %v", m)
		}
		newest := a.full()
		newest.RemoteConfigStatus = &protobufs.RemoteConfigStatus{ErrorMessage: "the newest"}
		a.say(newest)
		if reported := g.status("a").GetReported().String(); !strings.Contains(reported, "the newest") {
			t.Errorf("the gateway has %.300s", reported)
		}
	})
}
