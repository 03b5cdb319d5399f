package agentconn_test

import (
	"maps"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestResultsShareAnAckAndOutputGetsOneAtOnce(t *testing.T) {
	onBothTransports(t, 0, func(t *testing.T, r *rig) {
		a := r.enrol()
		c := a.connect()
		start := func() string {
			id, request := a.enqueue("PING", ""), new(agentv1.CommandRequest)
			c.expect(agentv1.EventType_COMMAND_REQUEST, request)
			c.send(c.seal(agentv1.EventType_COMMAND_ACK, &agentv1.CommandAck{CmdId: request.GetCmdId(), JobId: id, Accepted: true, Started: true}))
			return id
		}
		first, second, printing := start(), start(), start()
		time.Sleep(time.Second) // the clock is the test's own
		if state := r.job(printing).GetState(); state != apiv1.JobState_JOB_STATE_RUNNING {
			t.Errorf("a job that has started is %s", state)
		}

		ack := new(agentv1.EventAck)
		for _, id := range []string{first, second} {
			c.send(c.seal(agentv1.EventType_COMMAND_RESULT, &agentv1.CommandResult{JobId: id, Seq: 1}))
			time.Sleep(time.Millisecond)
			if state := r.job(id).GetState(); state != apiv1.JobState_JOB_STATE_SUCCEEDED {
				t.Errorf("a job is %s after its result", state)
			}
		}
		if c.expect(agentv1.EventType_EVENT_ACK, ack); !maps.Equal(ack.GetThrough(), map[string]uint64{first: 1, second: 1}) {
			t.Errorf("the two results are acknowledged by %v", ack.GetThrough())
		}

		sent := time.Now()
		c.send(c.seal(agentv1.EventType_COMMAND_LOG, &agentv1.CommandLog{JobId: printing, Seq: 1, Data: make([]byte, wirelimit.OutputChunkBytes)}))
		if c.expect(agentv1.EventType_EVENT_ACK, ack); ack.GetThrough()[printing] != 1 || time.Since(sent) > 0 {
			t.Errorf("a full chunk is acknowledged by %v after %s", ack.GetThrough(), time.Since(sent))
		}
	})
}

func TestARequestDoesNotOvertakeTheAckOfItsJob(t *testing.T) {
	onTransport(t, "grpc", 0, func(t *testing.T, r *rig) {
		a := r.enrol()
		c := a.connect()
		// As after a restore: the agent has a result for a job that the store has lost.
		c.send(c.seal(agentv1.EventType_COMMAND_RESULT, &agentv1.CommandResult{JobId: jobs.ID(a.TenantID, a.ServerID, "key"), Seq: 1}))
		synctest.Wait()
		must(r.Jobs.Enqueue(t.Context(), r.operator, &apiv1.EnqueueJobRequest{ServerId: a.ServerID, Type: "PING", IdempotencyKey: "key"}))
		c.expect(agentv1.EventType_EVENT_ACK, new(agentv1.EventAck))
		c.expect(agentv1.EventType_COMMAND_REQUEST, new(agentv1.CommandRequest))
	})
}
