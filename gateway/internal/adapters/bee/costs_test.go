package bee

import (
	"fmt"
	"testing"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/adapters/bee/wire"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed/costtest"
)

func TestEveryPacketOfACallerHasARowOfCosts(t *testing.T) {
	// Each request's command is even, and its answer's is the next number.
	for command := wire.CmdConnect; command <= wire.CmdPong; command += 2 {
		costtest.WantRow(t, fmt.Sprintf("Bee %02x", command), packetCosts[command])
	}
}

func TestPingsAreKeptToTheirRateAndSize(t *testing.T) {
	inRig(t, func(r *rig) {
		c, began := r.login(""), time.Now()
		for range 2 * BeePacketsPerSecond {
			c.send(wire.Packet{Command: wire.CmdPing})
			c.read(wire.CmdPong)
		}
		if took := time.Since(began).Round(time.Second); took != time.Second {
			r.t.Errorf("two seconds' worth of pings took %s, and one second's worth may come at once", took)
		}
		c.send(wire.Packet{Command: wire.CmdPing, Data: make([]byte, BeeConnectBytes+1)})
		c.expectFailure(0, fault.LimitExceeded, "the limit is")
	})
}
