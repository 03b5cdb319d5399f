package wire

import (
	"bytes"
	"compress/gzip"
	"errors"
	"strings"
	"testing"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

func encode(t testing.TB, m *protobufs.AgentToServer) []byte {
	t.Helper()
	m.InstanceUid = []byte("sixteen bytes ok")
	data, err := proto.Marshal(m)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestBothFormsOfAUIDSpellTheSameBits(t *testing.T) {
	const ulid, uuid = "01ARZ3NDEKTSV4RRFFQ69G5FAV", "01563e3a-b5d3-d676-4c61-efb99302bd5b"
	for _, text := range []string{ulid, strings.ToLower(ulid)} {
		uid, err := ParseUID([]byte(text))
		if err != nil || uid.String() != ulid || string(uid.Bytes()) != ulid {
			t.Fatalf("%s read as %s: %v", text, uid, err)
		}
		if plain, err := ParseUID(uid.Bits[:]); err != nil || plain.String() != uuid || len(plain.Bytes()) != 16 {
			t.Errorf("its bits read as %s: %v", plain, err)
		}
	}
	for _, text := range []string{"", "short", uuid, "8" + ulid[1:], "U" + ulid[1:], "-" + ulid[1:], ulid[2:] + "é"} {
		if _, err := ParseUID([]byte(text)); !fault.Is(err, fault.InvalidArgs) {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func TestElementsAndDepthAreLimited(t *testing.T) {
	crowded := new(protobufs.AgentDescription)
	for range OpAMPElements {
		crowded.IdentifyingAttributes = append(crowded.IdentifyingAttributes, new(protobufs.KeyValue))
	}
	nested := func(levels int) (h *protobufs.ComponentHealth) {
		for range levels {
			h = &protobufs.ComponentHealth{ComponentHealthMap: map[string]*protobufs.ComponentHealth{"part": h}}
		}
		return h
	}
	for want, m := range map[string]*protobufs.AgentToServer{"fields": {AgentDescription: crowded}, "deep": {Health: nested(OpAMPDepth)}} {
		if _, err := Decode(encode(t, m)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the error should speak of %q: %v", want, err)
		}
	}
	if _, err := Decode(encode(t, &protobufs.AgentToServer{Health: nested(5)})); err != nil {
		t.Errorf("an everyday depth gave %v", err)
	}
}

func TestGunzipStopsAtTheLimit(t *testing.T) {
	for size, want := range map[int]error{wirelimit.FrameBytes: nil, wirelimit.FrameBytes + 1: ErrTooLarge} {
		var zipped bytes.Buffer
		w := gzip.NewWriter(&zipped)
		_, err := w.Write(make([]byte, size))
		if err := errors.Join(err, w.Close()); err != nil {
			t.Fatal(err)
		}
		if _, err := Gunzip(zipped.Bytes()); !errors.Is(err, want) {
			t.Errorf("%d bytes gave %v", size, err)
		}
	}
}

func TestFieldsOfLaterVersionsAreIgnored(t *testing.T) {
	field1000 := []byte{0xc0, 0x3e, 1}
	m, err := Decode(append(encode(t, &protobufs.AgentToServer{SequenceNum: 7}), field1000...))
	if err != nil || m.GetSequenceNum() != 7 || len(m.ProtoReflect().GetUnknown()) > 0 {
		t.Errorf("got %v, %v", m, err)
	}
}

func FuzzDecodeFrame(f *testing.F) {
	f.Add(append([]byte{0}, encode(f, &protobufs.AgentToServer{Health: &protobufs.ComponentHealth{Status: "ok"}})...))
	f.Add([]byte("\x00\x0a\x1a01ARZ3NDEKTSV4RRFFQ69G5FAV"))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := DecodeFrame(data)
		if err != nil {
			if !fault.Is(err, fault.InvalidArgs) {
				t.Fatalf("not a bad request: %v", err)
			}
			return
		}
		uid, err := ParseUID(m.GetInstanceUid())
		if again, _ := ParseUID(uid.Bytes()); err != nil || again != uid {
			t.Fatalf("%q read as %v, and then as %v: %v", m.GetInstanceUid(), uid, again, err)
		}
	})
}
