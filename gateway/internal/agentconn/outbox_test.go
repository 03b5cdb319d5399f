package agentconn_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/agentconn"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// enqueueLarge enqueues jobs that each have a lane of their own, and fill the window alone.
func (a *rawAgent) enqueueLarge(n, argsBytes int) (ids []string) {
	for lane := range n {
		ids = append(ids, must(a.Jobs.Enqueue(a.t.Context(), a.operator, &apiv1.EnqueueJobRequest{
			ServerId: a.ServerID, Type: "SHELL", Lane: fmt.Sprint(lane), TimeoutSec: 3600,
			ArgsJson: `{"command": "` + strings.Repeat("x", argsBytes) + `"}`,
		})).GetId())
	}
	synctest.Wait()
	return ids
}

func (a *rawAgent) cancel(id string) {
	must(a.Jobs.Cancel(a.t.Context(), a.operator, &apiv1.CancelJobRequest{Id: id}))
	synctest.Wait()
}

func (c *conn) expectRequest(id string) *agentv1.CommandRequest {
	c.t.Helper()
	request := new(agentv1.CommandRequest)
	if f := c.next(); f.GetType() != agentv1.EventType_COMMAND_REQUEST {
		c.t.Fatalf("got a %s, want a request", f.GetType())
	} else if c.verify(f, f.GetType(), request); request.GetJobId() != id {
		c.t.Fatalf("got the request of job %s, want that of %s", request.GetJobId(), id)
	}
	return request
}

func (c *conn) expectCancel(id string) {
	c.t.Helper()
	cancel := new(agentv1.CommandCancel)
	if f := c.next(); f.GetType() != agentv1.EventType_COMMAND_CANCEL {
		c.t.Fatalf("got a %s, want a cancel", f.GetType())
	} else if c.verify(f, f.GetType(), cancel); cancel.GetJobId() != id {
		c.t.Fatalf("got the cancel of job %s, want that of %s", cancel.GetJobId(), id)
	}
}

func (c *conn) accept(request *agentv1.CommandRequest) {
	c.t.Helper()
	c.send(c.seal(agentv1.EventType_COMMAND_ACK, &agentv1.CommandAck{
		CmdId: request.GetCmdId(), JobId: request.GetJobId(), Accepted: true,
	}))
}

// begin enqueues a changing job, and takes its start.
func (c *conn) begin() (id string, start []byte) {
	c.t.Helper()
	id, start = c.enqueue("SHELL", `{"command": "true"}`), []byte("0123456789abcdef")
	c.accept(c.expectRequest(id))
	c.send(c.seal(agentv1.EventType_START_REQUEST, &agentv1.StartRequest{JobId: id, Start: &agentv1.Start{Id: start}}))
	c.expect(agentv1.EventType_START_DECISION, new(agentv1.StartDecision))
	return id, start
}

func TestControlMessagesWaitBehindOneLargeRequestAtMost(t *testing.T) {
	onBothTransports(t, 0, func(_ *testing.T, r *rig) {
		a := r.enrol()
		c := a.connect()
		running, start := c.begin()
		// The transports' buffers have room for all four.
		large := a.enqueueLarge(4, agentconn.RequestWindowBytes/3)
		a.cancel(running)
		c.send(c.seal(agentv1.EventType_START_REQUEST,
			&agentv1.StartRequest{JobId: running, Start: &agentv1.Start{Id: start}}))
		c.send(c.seal(agentv1.EventType_COMMAND_LOG, &agentv1.CommandLog{JobId: running, Seq: 1}))
		time.Sleep(time.Second)

		first := c.expectRequest(large[0])
		c.expectCancel(running)
		c.expect(agentv1.EventType_START_DECISION, new(agentv1.StartDecision))
		c.expect(agentv1.EventType_EVENT_ACK, new(agentv1.EventAck))
		c.heartbeat()
		c.accept(first)
		for _, id := range large[1:] {
			c.accept(c.expectRequest(id))
		}
	})
}

func TestACancelThatOvertakesItsRequestAlsoFollowsIt(t *testing.T) {
	onBothTransports(t, 0, func(_ *testing.T, r *rig) {
		a := r.enrol()
		c := a.connect()
		large := a.enqueueLarge(2, agentconn.RequestWindowBytes)
		a.cancel(large[1])
		first := c.expectRequest(large[0])
		c.expectCancel(large[1])
		c.accept(first)
		c.expectRequest(large[1])
		c.heartbeatAfter(func() { c.expectCancel(large[1]) })
	})
}

// heartbeatAfter sends a heartbeat first, so that a missing frame fails the test and does not block it.
func (c *conn) heartbeatAfter(expected func()) {
	c.t.Helper()
	synctest.Wait()
	c.send(c.seal(agentv1.EventType_AGENT_HEARTBEAT, new(agentv1.AgentHeartbeat)))
	expected()
	c.expect(agentv1.EventType_HEARTBEAT_REPLY, new(agentv1.HeartbeatReply))
}

func TestAfterAReconnectACancelDoesNotWaitForItsRequestToLeaveTheStore(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	onTransport(t, "websocket", 0, func(_ *testing.T, r *rig) {
		a := r.enrol()
		c := a.connect()
		// These are more than one commit sends, and the running job's lane comes after theirs.
		large := a.enqueueLarge(10, 1_000_000)
		running := a.enqueue("PING", "")
		c.send(c.seal(agentv1.EventType_COMMAND_ACK,
			&agentv1.CommandAck{JobId: running, Accepted: true, Started: true}))
		time.Sleep(time.Second) // The gateway stores a start after a short delay.
		c = a.connect()
		c.expectRequest(large[0])
		if state := r.job(running).GetState(); state != apiv1.JobState_JOB_STATE_RUNNING {
			c.t.Fatalf("the job is %s", state)
		}
		a.cancel(running)
		c.heartbeatAfter(func() { c.expectCancel(running) })
		a.cancel(large[0])
		c.heartbeatAfter(func() { c.expectCancel(large[0]) }) // and the first cancel is not repeated
	})
}

func TestARequestThatIsNeverAnsweredDoesNotBlockTheNextForGood(t *testing.T) {
	onTransport(t, "grpc", time.Hour, func(_ *testing.T, r *rig) {
		a := r.enrol()
		c := a.connect()
		large := a.enqueueLarge(2, agentconn.RequestWindowBytes)
		c.expectRequest(large[0])
		c.heartbeat()
		time.Sleep(agentconn.FrameSendTime + time.Second)
		c.heartbeat()
		c.expectRequest(large[1])
	})
}
