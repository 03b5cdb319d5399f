// Package frames signs and verifies what an agent and a gateway send each other: the
// frames of a connection, and the proof of identity in a certificate request. It is not
// a public API, and carries no promise.
package frames

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"fmt"
	"strconv"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/signature"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// ProtocolVersion is the newest version of the agent protocol.
const ProtocolVersion = 1

// A signed frame ends in trailerHead and then the signature. In protobuf's encoding, trailerHead starts a second
// copy of field 1 (the envelope) that holds only field 7 (the signature). Decoders merge the two envelopes, so they
// find the signature in the envelope although it was appended after signing.
const (
	trailerHead  = "\x0a\x42\x3a\x40"
	trailerBytes = len(trailerHead) + ed25519.SignatureSize
)

// Message is a protocol message with an envelope.
type Message interface {
	proto.Message
	GetEnvelope() *agentv1.Envelope
}

// frameKind uses the type's number, so that a frame of a type that the receiver
// does not know can still be verified.
func frameKind(t agentv1.EventType) string { return "frame/" + strconv.Itoa(int(t)) }

// Sign signs a message under an envelope. The message's own envelope must
// be unset, and the message is left unchanged.
func Sign(key crypto.Signer, t agentv1.EventType, envelope *agentv1.Envelope, m Message) (*agentv1.Frame, error) {
	size := proto.Size(envelope)
	data := make([]byte, 0, 4+size+proto.Size(m)+trailerBytes)
	data = protowire.AppendTag(data, 1, protowire.BytesType)
	data = protowire.AppendVarint(data, uint64(size))
	data, err := proto.MarshalOptions{}.MarshalAppend(data, envelope)
	if err == nil {
		data, err = proto.MarshalOptions{}.MarshalAppend(data, m)
	}
	if err != nil {
		return nil, fmt.Errorf("encoding a %s: %w", t, err)
	}
	sig, err := signature.Sign(key, frameKind(t), data)
	if err != nil {
		return nil, err
	}
	return &agentv1.Frame{Type: t, Message: append(append(data, trailerHead...), sig...)}, nil
}

// Verify checks that one of the keys signed the frame, and only then decodes it. It does not detect replays; for a
// live connection, use a Session.
func Verify(f *agentv1.Frame, into Message, keys ...[]byte) error {
	cut := len(f.GetMessage()) - trailerBytes
	if cut < 0 || !bytes.HasPrefix(f.GetMessage()[cut:], []byte(trailerHead)) {
		return fault.New(fault.InvalidSignature, "the %s frame does not end in a signature", f.GetType())
	}
	data, sig := f.GetMessage()[:cut], f.GetMessage()[cut+len(trailerHead):]
	if !signature.Verify(frameKind(f.GetType()), data, sig, keys...) {
		return fault.New(fault.InvalidSignature, "the %s frame was changed, or signed by a key that is not trusted", f.GetType())
	}
	if err := proto.Unmarshal(f.GetMessage(), into); err != nil {
		return fault.New(fault.InvalidArgs, "the %s frame is signed but malformed: %w", f.GetType(), err)
	}
	return nil
}
