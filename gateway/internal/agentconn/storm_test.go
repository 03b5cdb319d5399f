package agentconn_test

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// crowd has more peers dial at once than may wait at the door.
func (r *rig) crowd() (turnedAway int) {
	var mu sync.Mutex
	var peers sync.WaitGroup
	for range 8 {
		service := r.service(r.tlsConfig())
		peers.Go(func() {
			_, err := service.Enroll(r.t.Context(), new(agentv1.EnrollRequest))
			mu.Lock()
			defer mu.Unlock()
			if e := fault.FromStatus(err); e.Code == fault.LimitExceeded && e.RetryAfter() >= wirelimit.HandshakeQueue {
				turnedAway++
			}
		})
	}
	peers.Wait()
	return turnedAway
}

func TestAStormAtTheDoorIsHeldAgainstNoAgent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "grpc", time.Second, func(r *rig) { r.HandshakeRate = 1 })
		inside, outside := r.enrol(), r.enrol()
		c := inside.connect()
		must(0, outside.connect().wire.(agentv1.AgentService_ConnectClient).CloseSend())
		var storm sync.WaitGroup
		storm.Go(func() {
			if r.crowd() == 0 {
				t.Error("nobody was told when to come back")
			}
		})
		for range 10 {
			c.heartbeat()
			time.Sleep(time.Second)
		}
		storm.Wait()
		for _, a := range []*rawAgent{inside, outside} {
			if state := a.described().GetState(); state != apiv1.AgentState_AGENT_STATE_ONLINE {
				t.Errorf("in the storm an agent is %s", state)
			}
		}
		time.Sleep(30 * time.Second)
		if state := outside.described().GetState(); state != apiv1.AgentState_AGENT_STATE_OFFLINE {
			t.Errorf("an agent that stays away after the storm is %s", state)
		}
	})
}

func TestAStormWithoutEndHidesADeadHostOnlyForAWhile(t *testing.T) {
	onTransport(t, "grpc", 0, func(t *testing.T, r *rig) {
		dead := r.enrol()
		must(0, dead.connect().wire.(agentv1.AgentService_ConnectClient).CloseSend())
		r.Presence.NoteRejection(time.Hour)
		time.Sleep(fleet.RejectionGrace)
		if state := dead.described().GetState(); state != apiv1.AgentState_AGENT_STATE_ONLINE {
			t.Errorf("while it may be at the door it is %s", state)
		}
		time.Sleep(7 * r.Presence.Heartbeat())
		if state := dead.described().GetState(); state != apiv1.AgentState_AGENT_STATE_OFFLINE {
			t.Errorf("past the limit it is %s", state)
		}
	})
}
