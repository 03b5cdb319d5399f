package agentconn_test

import (
	"testing"
	"testing/synctest"

	"github.com/google/uuid"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestOnlyAJobThatStoppedAServiceClearsItsProblem(t *testing.T) {
	onTransport(t, "websocket", 0, func(t *testing.T, r *rig) {
		a := r.enrol()
		c := a.connect()
		const up, down = agentv1.ServiceState_SERVICE_STATE_RUNNING, agentv1.ServiceState_SERVICE_STATE_STOPPED
		for _, state := range []agentv1.ServiceState{up, up, up, down, down, down, down} {
			beat := &agentv1.AgentHeartbeat{ServiceStates: map[string]agentv1.ServiceState{"php-fpm": state}}
			c.send(c.seal(agentv1.EventType_AGENT_HEARTBEAT, beat))
			c.expect(agentv1.EventType_HEARTBEAT_REPLY, new(agentv1.HeartbeatReply))
			synctest.Wait()
		}
		problemsAfter := func(id, service string) int {
			outcome := &agentv1.Outcome{DataJson: `{"service":"` + service + `","after":"stopped"}`}
			c.send(c.seal(agentv1.EventType_COMMAND_RESULT, &agentv1.CommandResult{JobId: id, Seq: 1, Outcome: outcome}))
			return len(a.described().GetProblems())
		}
		stop := func(service string) string { return `{"service": "` + service + `"}` }
		for what, problems := range map[string]int{
			"another command":      problemsAfter(a.enqueue("PING", `{}`), "php-fpm"),
			"no job":               problemsAfter(uuid.NewString(), "php-fpm"),
			"another server's job": problemsAfter(r.enrol().enqueue("SERVICE_STOP", stop("php-fpm")), "php-fpm"),
			"another unit":         problemsAfter(a.enqueue("SERVICE_STOP", stop("php-shop-fpm")), "php-shop-fpm.service"),
		} {
			if problems != 1 {
				t.Errorf("the result of %s left %d problems", what, problems)
			}
		}
		if problems := problemsAfter(a.enqueue("SERVICE_STOP", stop("php-fpm")), "php-fpm"); problems != 0 {
			t.Errorf("the stop left %d problems", problems)
		}
	})
}
