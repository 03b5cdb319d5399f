package compact

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"strings"
	"testing"
)

const id = "0f8fad5b-d9cb-469f-a165-70867728950e"

func wantRoundTrip(t *testing.T, data []byte) []byte {
	t.Helper()
	packed := Pack(data)
	if got, err := Unpack(packed); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("%q came back as %q, %v", data, got, err)
	}
	if len(packed) > len(data) && !isPacked(data) {
		t.Fatalf("%q grew to %q", data, packed)
	}
	return packed
}

// Stores hold these forms, so they must never change.
func TestTheStoredForm(t *testing.T) {
	raw := strings.ReplaceAll(id, "-", "")
	for data, want := range map[string]string{
		"":                        "",
		"\x0aplain":               "0a706c61696e",
		"\x01":                    "01" + "0401",
		"\x0a$" + id:              "01" + "080a24" + "02" + raw,
		"\x0a0" + id + "/" + id:   "01" + "080a30" + "02" + raw + "042f" + "03",
		"\x0a 00112233445566778!": "01" + "080a20" + "21" + "0011223344556677" + "083821",
		"\x0aABCDEF0123ABCDEF":    hex.EncodeToString([]byte("\x0aABCDEF0123ABCDEF")),
	} {
		if got := hex.EncodeToString(wantRoundTrip(t, []byte(data))); got != want {
			t.Errorf("%q is stored as %s, want %s", data, got, want)
		}
	}
}

func TestAnyMixOfIDsAndTextComesBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 3000 {
		var data []byte
		for range random.IntN(120) {
			fresh := []byte(id)
			fresh[random.IntN(len(id))] = "0123456789abcdefA-"[random.IntN(18)]
			pieces := []string{id, string(fresh), string(fresh), id[:random.IntN(len(id))], "\x01", "-", "$", strings.Repeat("a7", 40)[random.IntN(80):]}
			data = append(data, pieces[random.IntN(len(pieces))]...)
		}
		wantRoundTrip(t, data)
	}
}

func TestMalformedValuesAreRefused(t *testing.T) {
	for _, stored := range []string{"\x01\x80", "\x01\x08a", "\x01\x09a", "\x01\x02short", "\x01\x03", "\x01\x85\x01" + strings.Repeat("a", 33)} {
		if data, err := Unpack([]byte(stored)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%q gave %q, %v", stored, data, err)
		}
	}
}

func FuzzPack(f *testing.F) {
	f.Add([]byte("\x0a$" + id + "\x12 00112233445566778899aabbccddeeff"))
	f.Add(Pack([]byte(id + "/" + id)))
	f.Fuzz(func(t *testing.T, data []byte) {
		wantRoundTrip(t, data)
		if got, _ := Unpack(data); len(got) > 2*longestHex*len(data) {
			t.Fatalf("%d bytes unpack to %d", len(data), len(got))
		}
	})
}
