package opamp

import (
	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/framecost"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// messageCost is the row of AgentToServer, which is the only message that agents send. Its Time is how
// long the gateway works on one message, and its rate is that of one connection.
var messageCost = framecost.Cost{
	Bytes: wirelimit.FrameBytes, Time: OpAMPTransfer, PerSecond: OpAMPMessagesPerSecond, Payer: framecost.Agent,
}

// partBytes has the largest size of each part of a message. The parts share the message's time, rate and payer.
var partBytes = map[protoreflect.Name]int{
	"agent_description":           OpAMPStateBytes,
	"health":                      OpAMPStateBytes,
	"remote_config_status":        OpAMPStateBytes,
	"package_statuses":            OpAMPStateBytes,
	"custom_capabilities":         OpAMPStateBytes,
	"connection_settings_status":  OpAMPStateBytes,
	"connection_settings_request": OpAMPStateBytes,
	"agent_disconnect":            OpAMPStateBytes,
	"custom_message":              OpAMPCustomBytes,
	"effective_config":            wirelimit.FrameBytes,
	"available_components":        wirelimit.FrameBytes,
}

// checkParts refuses a message with a part that is too large.
func checkParts(m *protobufs.AgentToServer) (err error) {
	m.ProtoReflect().Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		if field.Message() == nil {
			return true
		}
		if size, limit := proto.Size(value.Message().Interface()), partBytes[field.Name()]; size > limit {
			err = fault.Field(string(field.Name()), "has %d bytes, and the limit is %d", size, limit)
		}
		return err == nil
	})
	return err
}
