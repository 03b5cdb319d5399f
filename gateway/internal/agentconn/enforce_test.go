package agentconn_test

import (
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/agentconn"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestAFramePastTheSizeOfItsTypeIsRefused(t *testing.T) {
	onTransport(t, "websocket", 0, func(_ *testing.T, r *rig) {
		a, padding := r.enrol(), make([]byte, wirelimit.FrameBytes*3/4)
		c := a.open()
		c.send(&agentv1.Frame{Type: agentv1.EventType_AGENT_HELLO, Message: padding})
		c.goodbye(fault.LimitExceeded, "AGENT_HELLO frame has")
		for kind := agentv1.EventType_AGENT_HEARTBEAT; kind <= agentv1.EventType_JOURNAL_ANSWER; kind++ {
			c := a.connect()
			c.send(&agentv1.Frame{Type: kind, Message: padding})
			c.goodbye(fault.LimitExceeded, kind.String()+" frame has")
		}
	})
}

func TestFramesPastTheRateOfTheirTypeAreReadMoreSlowly(t *testing.T) {
	onTransport(t, "websocket", 0, func(t *testing.T, r *rig) {
		c := r.enrol().connect()
		began := time.Now() // the clock is the test's own
		for i := range 2 * agentconn.StatusFramesPerSecond {
			c.send(c.seal(agentv1.EventType(1000+i), new(agentv1.Move)))
		}
		c.heartbeat()
		if took := time.Since(began).Round(time.Second); took != time.Second {
			t.Errorf("two seconds' worth of frames took %s, and one second's worth may come at once", took)
		}
	})
}

func TestAnAgentThatLeavesAFrameUnreadIsDisconnected(t *testing.T) {
	onTransport(t, "websocket", time.Hour, func(t *testing.T, r *rig) {
		a := r.enrol()
		a.connect()
		a.enqueue("SHELL", `{"command": "`+strings.Repeat("x", 1_000_000)+`"}`)
		time.Sleep(agentconn.FrameSendTime - time.Second)
		if !a.described().GetConnected() {
			t.Fatal("it was disconnected early")
		}
		time.Sleep(5 * time.Second)
		if a.described().GetConnected() {
			t.Error("it is still connected")
		}
	})
}
