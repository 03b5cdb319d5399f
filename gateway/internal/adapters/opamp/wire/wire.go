// Package wire reads and writes OpAMP's messages and instance UIDs. It does no
// I/O, and what it has decoded is within the limits.
package wire

import (
	"bytes"
	"compress/gzip"
	"io"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// ErrTooLarge is for a message past the limit, compressed or not.
var ErrTooLarge = fault.New(fault.InvalidArgs,
	"the message has more than %d bytes, which is the limit after decompression", wirelimit.FrameBytes)

// Decode reads the body of a plain HTTP request.
func Decode(data []byte) (*protobufs.AgentToServer, error) {
	if len(data) > wirelimit.FrameBytes {
		return nil, ErrTooLarge
	}
	m := new(protobufs.AgentToServer)
	budget := OpAMPElements
	if err := checkLimits(data, m.ProtoReflect().Descriptor(), OpAMPDepth, &budget); err != nil {
		return nil, err
	}
	if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(data, m); err != nil {
		return nil, malformed(err)
	}
	if _, err := ParseUID(m.GetInstanceUid()); err != nil {
		return nil, err
	}
	return m, nil
}

// DecodeFrame reads a WebSocket message.
func DecodeFrame(data []byte) (*protobufs.AgentToServer, error) {
	header, n := protowire.ConsumeVarint(data)
	if n < 0 || header != 0 {
		return nil, fault.New(fault.InvalidArgs, "a WebSocket message must begin with the header 0")
	}
	return Decode(data[n:])
}

// EncodeFrame writes a WebSocket message.
func EncodeFrame(m *protobufs.ServerToAgent) ([]byte, error) {
	return proto.MarshalOptions{}.MarshalAppend([]byte{0}, m)
}

// Gunzip decompresses a request's body. It stops with ErrTooLarge at the limit of a message.
func Gunzip(data []byte) ([]byte, error) {
	r, err := gzip.NewReader(bytes.NewReader(data))
	if err == nil {
		data, err = io.ReadAll(io.LimitReader(r, wirelimit.FrameBytes+1))
	}
	switch {
	case err != nil:
		return nil, fault.New(fault.InvalidArgs, "the body is marked as gzip, and is not: %w", err)
	case len(data) > wirelimit.FrameBytes:
		return nil, ErrTooLarge
	}
	return data, nil
}

// checkLimits enforces OpAMPElements and OpAMPDepth. It parses the protobuf by hand because proto.Unmarshal would
// allocate every field before they could be counted. budget is the number of fields that are still allowed.
func checkLimits(data []byte, message protoreflect.MessageDescriptor, depth int, budget *int) error {
	if depth == 0 {
		return fault.New(fault.InvalidArgs, "the message nests more than %d deep, which is the limit", OpAMPDepth)
	}
	for len(data) > 0 {
		number, kind, n := protowire.ConsumeField(data)
		if n < 0 {
			return malformed(protowire.ParseError(n))
		}
		*budget--
		if *budget < 0 {
			return fault.New(fault.InvalidArgs, "the message has more than %d fields, which is the limit", OpAMPElements)
		}
		if field := message.Fields().ByNumber(number); field != nil && field.Message() != nil && kind == protowire.BytesType {
			_, _, tag := protowire.ConsumeTag(data)
			inner, _ := protowire.ConsumeBytes(data[tag:])
			if err := checkLimits(inner, field.Message(), depth-1, budget); err != nil {
				return err
			}
		}
		data = data[n:]
	}
	return nil
}

func malformed(err error) error {
	return fault.New(fault.InvalidArgs, "the message is not an AgentToServer in protobuf: %w", err)
}
