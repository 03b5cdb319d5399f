package bee

import (
	"github.com/yakgate/yakgate/gateway/internal/adapters/bee/wire"
	"github.com/yakgate/yakgate/internal/base/framecost"
)

// packetCosts has a row for each kind of packet that callers send. Time is from a packet's first byte to its last.
// Packets past the rate are read more slowly.
var packetCosts = map[wire.Command]framecost.Cost{
	wire.CmdConnect: {Bytes: BeeConnectBytes, Time: BeePacketTime, PerSecond: 1, Payer: framecost.Connection},
	wire.CmdStatement: {
		Bytes: BeePacketBytes, Time: BeePacketTime, PerSecond: BeePacketsPerSecond, Payer: framecost.Caller,
	},
	wire.CmdPing: {
		Bytes: BeeConnectBytes, Time: BeePacketTime, PerSecond: BeePacketsPerSecond, Payer: framecost.Connection,
	},
}
