package agentconn

import (
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/framecost"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// envelopeBytes is room for what surrounds a message's payload.
const envelopeBytes = 64 << 10

// received is the row of a frame type that agents send.
//
// A frame past Bytes ends the connection, and frames past PerSecond are read more slowly. Time is how
// long the gateway waits for a hello, and how long any other frame may wait for its commit before it is
// tried again. Payer decides where the frame goes: to the agent's claim, to its job, or nowhere.
type received struct {
	framecost.Cost
	// empty returns the message to decode the frame into.
	empty func() frames.Message
}

// fromAgent has a row for each frame type that agents send. The row of EVENT_TYPE_UNSPECIFIED is for
// every other type. Such a frame is decoded as a message with only an envelope, and skipped.
var fromAgent = map[agentv1.EventType]received{
	agentv1.EventType_AGENT_HELLO: receive[agentv1.AgentHello](
		wirelimit.HostBytes+2*envelopeBytes, wirelimit.Handshake, 1, framecost.Agent),
	agentv1.EventType_AGENT_HEARTBEAT: receive[agentv1.AgentHeartbeat](
		2*envelopeBytes, FrameStoreTime, StatusFramesPerSecond, framecost.Agent),
	agentv1.EventType_AGENT_STATE_CHANGED: receive[agentv1.AgentStateChanged](
		wirelimit.HostBytes+envelopeBytes, FrameStoreTime, StatusFramesPerSecond, framecost.Agent),
	agentv1.EventType_COMMAND_ACK: receive[agentv1.CommandAck](
		envelopeBytes, FrameStoreTime, FramesPerSecond, framecost.Job),
	agentv1.EventType_START_REQUEST: receive[agentv1.StartRequest](
		envelopeBytes, FrameStoreTime, FramesPerSecond, framecost.Job),
	agentv1.EventType_JOURNAL_ANSWER: receive[agentv1.JournalAnswer](
		envelopeBytes, FrameStoreTime, StatusFramesPerSecond, framecost.Job),
	agentv1.EventType_COMMAND_PROGRESS: receive[agentv1.CommandProgress](
		envelopeBytes, FrameStoreTime, FramesPerSecond, framecost.Job),
	agentv1.EventType_COMMAND_LOG: receive[agentv1.CommandLog](
		wirelimit.OutputChunkBytes+envelopeBytes, FrameStoreTime, FramesPerSecond, framecost.Job),
	agentv1.EventType_COMMAND_RESULT: receive[agentv1.CommandResult](
		wirelimit.OutcomeBytes+envelopeBytes, FrameStoreTime, FramesPerSecond, framecost.Job),
	agentv1.EventType_COMMAND_ERROR: receive[agentv1.CommandError](
		wirelimit.OutcomeBytes+envelopeBytes, FrameStoreTime, FramesPerSecond, framecost.Job),
	agentv1.EventType_EVENT_TYPE_UNSPECIFIED: receive[agentv1.HeartbeatReply](
		wirelimit.FrameBytes, FrameStoreTime, StatusFramesPerSecond, framecost.Connection),
}

// toAgent has a row for each frame type that the gateway sends. The connection ends if a frame is past
// Bytes, or if the transport does not take it within Time. Frames past PerSecond wait.
var toAgent = map[agentv1.EventType]framecost.Cost{
	agentv1.EventType_WELCOME:         send(wirelimit.FrameBytes, 1, framecost.Connection),
	agentv1.EventType_GOODBYE:         send(wirelimit.FrameBytes, 1, framecost.Connection),
	agentv1.EventType_MOVE:            send(envelopeBytes, StatusFramesPerSecond, framecost.Connection),
	agentv1.EventType_HEARTBEAT_REPLY: send(envelopeBytes, FramesPerSecond, framecost.Connection),
	agentv1.EventType_COMMAND_REQUEST: send(wirelimit.FrameBytes, FramesPerSecond, framecost.Job),
	agentv1.EventType_START_DECISION:  send(2*envelopeBytes, FramesPerSecond, framecost.Job),
	agentv1.EventType_COMMAND_CANCEL:  send(envelopeBytes, FramesPerSecond, framecost.Job),
	agentv1.EventType_EVENT_ACK:       send(2*envelopeBytes, FramesPerSecond, framecost.Job),
	agentv1.EventType_JOURNAL_INQUIRY: send(envelopeBytes, StatusFramesPerSecond, framecost.Job),
}

func receive[M any, P interface {
	*M
	frames.Message
}](bytes int, within time.Duration, perSecond int, payer framecost.Payer) received {
	return received{
		Cost:  framecost.Cost{Bytes: bytes, Time: within, PerSecond: perSecond, Payer: payer},
		empty: func() frames.Message { return P(new(M)) },
	}
}

func send(bytes, perSecond int, payer framecost.Payer) framecost.Cost {
	return framecost.Cost{Bytes: bytes, Time: FrameSendTime, PerSecond: perSecond, Payer: payer}
}

// rowOf returns the row for a frame from an agent, and the type under which the table has that row.
func rowOf(f *agentv1.Frame) (agentv1.EventType, received) {
	kind := f.GetType()
	if _, known := fromAgent[kind]; !known {
		kind = agentv1.EventType_EVENT_TYPE_UNSPECIFIED
	}
	return kind, fromAgent[kind]
}

func checkSize(f *agentv1.Frame, cost framecost.Cost) error {
	if size := len(f.GetMessage()); size > cost.Bytes {
		return fault.New(fault.LimitExceeded,
			"the %s frame has %d bytes, and the limit is %d", f.GetType(), size, cost.Bytes)
	}
	return nil
}
