package frames_test

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/signature"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

var noon = time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)

func newKey(seed byte) (ed25519.PrivateKey, []byte) {
	key := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
	return key, signing.PublicKey(key)
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func wantFault(t *testing.T, err error, code fault.Code, words string) {
	t.Helper()
	if !fault.Is(err, code) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %s with %q", err, code, words)
	}
}

func newSession() *frames.Session {
	return &frames.Session{Agent: signing.Identity{TenantID: "t", ServerID: "s", AgentID: "a"}, Nonce: []byte("nonce")}
}

func command(s *frames.Session, at time.Time) *agentv1.Frame {
	key, _ := newKey(1)
	return must(s.Sign(key, agentv1.EventType_COMMAND_REQUEST, &agentv1.CommandRequest{
		CmdId: "c", JobId: "j", Type: "SHELL", ArgsJson: `{"command":"true"}`, TimeoutSec: 30, IdempotencyKey: "k",
		RequiredCapabilities: []string{"nginx", "docker"}, Order: must(signing.SignOrder(key, &agentv1.Order{JobId: "j"})),
	}, "trace", at))
}

func open(s *frames.Session, f *agentv1.Frame, at time.Time) error {
	_, public := newKey(1)
	return s.Verify(f, new(agentv1.CommandRequest), at, public)
}

// sketch describes the two messages that the protocol's specification gives, and
// knows nothing of our additions.
func sketch() protoreflect.MessageDescriptor {
	message := func(name string, fields ...string) *descriptorpb.DescriptorProto {
		m := &descriptorpb.DescriptorProto{Name: &name}
		for i, name := range fields {
			f := &descriptorpb.FieldDescriptorProto{Name: &name, Number: proto.Int32(int32(i + 1)), Type: descriptorpb.FieldDescriptorProto_TYPE_STRING.Enum()}
			switch name {
			case "envelope":
				f.Type, f.TypeName = descriptorpb.FieldDescriptorProto_TYPE_MESSAGE.Enum(), proto.String(".yakpanel.agent.v1.Envelope")
			case "signature":
				f.Type = descriptorpb.FieldDescriptorProto_TYPE_BYTES.Enum()
			case "timeout_sec":
				f.Type = descriptorpb.FieldDescriptorProto_TYPE_INT32.Enum()
			case "required_capabilities":
				f.Label = descriptorpb.FieldDescriptorProto_LABEL_REPEATED.Enum()
			}
			m.Field = append(m.Field, f)
		}
		return m
	}
	return must(protodesc.NewFile(&descriptorpb.FileDescriptorProto{
		Name: proto.String("sketch.proto"), Package: proto.String("yakpanel.agent.v1"), Syntax: proto.String("proto3"),
		MessageType: []*descriptorpb.DescriptorProto{
			message("Envelope", "message_id", "timestamp", "tenant_id", "server_id", "agent_id", "trace_id", "signature"),
			message("CommandRequest", "envelope", "cmd_id", "job_id", "type", "args_json", "timeout_sec", "idempotency_key", "required_capabilities"),
		},
	}, nil)).Messages().ByName("CommandRequest")
}

func TestADecoderOfTheSpecsSketchReadsASignedCommand(t *testing.T) {
	data := command(newSession(), noon).GetMessage()
	request := dynamicpb.NewMessage(sketch())
	if err := proto.Unmarshal(data, request); err != nil {
		t.Fatal(err)
	}
	get := func(m protoreflect.Message, name protoreflect.Name) protoreflect.Value {
		return m.Get(m.Descriptor().Fields().ByName(name))
	}
	envelope := get(request, "envelope").Message()
	for m, fields := range map[protoreflect.Message]map[protoreflect.Name]string{
		request:  {"cmd_id": "c", "job_id": "j", "type": "SHELL", "args_json": `{"command":"true"}`, "timeout_sec": "30", "idempotency_key": "k"},
		envelope: {"timestamp": "2030-01-02T12:00:00Z", "tenant_id": "t", "server_id": "s", "agent_id": "a", "trace_id": "trace"},
	} {
		for name, want := range fields {
			if got := get(m, name).String(); got != want {
				t.Errorf("%s is %q, want %q", name, got, want)
			}
		}
	}
	if list := get(request, "required_capabilities").List(); list.Len() != 2 || list.Get(1).String() != "docker" || len(get(envelope, "message_id").String()) != 36 {
		t.Errorf("got %v", request)
	}
	_, public := newKey(1)
	covered := append([]byte("yakpanel.agent.v1/frame/35\x00"), data[:len(data)-68]...)
	if !ed25519.Verify(public, covered, get(envelope, "signature").Bytes()) {
		t.Error("envelope.signature is not the signature of the bytes before the trailer")
	}
}

func TestChangingAnyOneByteOfAFrameIsRefused(t *testing.T) {
	s := newSession()
	frame := command(s, noon)
	data := frame.GetMessage()
	for i := range data {
		flipped := slices.Clone(data)
		flipped[i] ^= 1 << (i % 8)
		for _, changed := range [][]byte{flipped, data[:i]} {
			if err := open(s, &agentv1.Frame{Type: frame.GetType(), Message: changed}, noon); !fault.Is(err, fault.InvalidSignature) {
				t.Fatalf("byte %d: %v", i, err)
			}
		}
	}
	wantFault(t, open(s, &agentv1.Frame{Type: frame.GetType(), Message: append(slices.Clone(data), 0x12, 0)}, noon), fault.InvalidSignature, "")
	wantFault(t, open(s, &agentv1.Frame{Type: agentv1.EventType_COMMAND_CANCEL, Message: data}, noon), fault.InvalidSignature, "changed")
	_, other := newKey(2)
	wantFault(t, s.Verify(frame, new(agentv1.CommandRequest), noon, other, nil, []byte("short")), fault.InvalidSignature, "not trusted")
	if err := open(s, frame, noon); err != nil {
		t.Errorf("the true frame: %v", err)
	}
}

func TestAFrameCountsOnceOnItsOwnConnection(t *testing.T) {
	s := newSession()
	frame := command(s, noon)
	other := newSession()
	other.Nonce = frames.NewNonce()
	wantFault(t, open(other, frame, noon), fault.ReplayDetected, "another connection")
	for _, agent := range []signing.Identity{{TenantID: "x", ServerID: "s", AgentID: "a"}, {TenantID: "t", ServerID: "x", AgentID: "a"}, {TenantID: "t", ServerID: "s", AgentID: "x"}} {
		wantFault(t, open(&frames.Session{Agent: agent, Nonce: s.Nonce}, frame, noon), fault.Unauthorized, "another tenant, server or agent")
	}
	if err := open(s, frame, noon); err != nil {
		t.Fatal(err)
	}
	wantFault(t, open(s, frame, noon), fault.ReplayDetected, "received before")

	// Once the frame is forgotten, putting the receiver's clock back does not help.
	later := noon.Add(time.Hour)
	if err := open(s, command(s, later), later); err != nil {
		t.Fatal(err)
	}
	wantFault(t, open(s, frame, noon), fault.ReplayDetected, "received before")
}

func TestAClockThatIsOffIsToldTheSkewAndRecovers(t *testing.T) {
	s := newSession()
	for skew, want := range map[time.Duration]string{10 * time.Minute: "10m0s ahead of", -10 * time.Minute: "10m0s behind"} {
		err := open(s, command(s, noon.Add(skew)), noon)
		wantFault(t, err, fault.ReplayDetected, want)
		if !fault.IsRetryable(err) || fault.From(err).Details["skew"] != skew.String() {
			t.Errorf("got %#v", err)
		}
	}
	for _, skew := range []time.Duration{wirelimit.ClockSkew, -wirelimit.ClockSkew, 0} {
		if err := open(s, command(s, noon.Add(skew)), noon); err != nil {
			t.Error(err)
		}
	}
}

func FuzzOpenFrame(f *testing.F) {
	genuine := command(newSession(), noon).GetMessage()
	f.Add(genuine[:len(genuine)-68])
	f.Add([]byte("\x0a\x7f"))
	key, _ := newKey(1)
	f.Fuzz(func(t *testing.T, data []byte) {
		s := newSession()
		frame := &agentv1.Frame{Type: agentv1.EventType_COMMAND_REQUEST, Message: slices.Concat(data, []byte("\x0a\x42\x3a\x40"), make([]byte, 64))}
		wantFault(t, open(s, frame, noon), fault.InvalidSignature, "")
		// A peer that holds a key can sign anything, and still gets it in only once.
		copy(frame.Message[len(data)+4:], must(signature.Sign(key, "frame/35", data)))
		if err := open(s, frame, noon); fault.Is(err, fault.Internal) || open(s, frame, noon) == nil {
			t.Fatalf("first answer: %v", err)
		}
	})
}
