package loongcollector

import (
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func TestAnAgentPastItsBudgetLosesNoResultAndItsNewestStateIsStored(t *testing.T) {
	t.Parallel()
	g := start(t, false)
	c := newCollector(t, g.url, "log-1", false)
	c.capabilities = 7
	c.beat()
	id := g.command(`{"scan": "slow"}`, 600)
	c.beat()

	// Each heartbeat has a new state, and enough tags to take two events from the budget.
	var tags message
	for i := range 200 {
		tags = tags.with(7, build(1, fmt.Sprintf("%0200d", i), 2, strings.Repeat("x", 200)))
	}
	overBudget := func() bool {
		c.starts++
		status, reply := post(t, g.url+"/Agent/Heartbeat", append(c.request(), tags...))
		return status == http.StatusTooManyRequests && bytes.Contains(reply, []byte("budget of events"))
	}
	for sent := 0; !overBudget(); sent++ {
		if sent > 2*fleet.AgentEvents {
			t.Fatal("no heartbeat was refused")
		}
	}
	c.commands[id] = held{status: applied}
	overBudget()
	g.Await(id, apiv1.JobState_JOB_STATE_SUCCEEDED)

	c.starts++
	g.Process.Await("a heartbeat to be admitted", func() bool {
		status, _ := post(t, g.url+"/Agent/Heartbeat", c.request())
		return status == http.StatusOK
	})
	g.AwaitAgent("log-1", func(a *apiv1.Agent) bool { return a.GetInstanceId() == c.instance() })
}
