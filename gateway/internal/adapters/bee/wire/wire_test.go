package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func unhex(text string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return data
}

func text(s string) *apiv1.QueryValue {
	return &apiv1.QueryValue{Value: &apiv1.QueryValue_Text{Text: s}}
}

func integer(n int64) *apiv1.QueryValue {
	return &apiv1.QueryValue{Value: &apiv1.QueryValue_Integer{Integer: n}}
}

func float(f float64) *apiv1.QueryValue {
	return &apiv1.QueryValue{Value: &apiv1.QueryValue_Real{Real: f}}
}

func boolean(b bool) *apiv1.QueryValue {
	return &apiv1.QueryValue{Value: &apiv1.QueryValue_Boolean{Boolean: b}}
}

func blob(b ...byte) *apiv1.QueryValue {
	return &apiv1.QueryValue{Value: &apiv1.QueryValue_Blob{Blob: b}}
}

func sameReply(a, b Reply) bool {
	return a.ID == b.ID && a.Kind == b.Kind && a.Failure == b.Failure &&
		proto.Equal(&apiv1.QueryColumns{Columns: a.Columns}, &apiv1.QueryColumns{Columns: b.Columns}) &&
		proto.Equal(&apiv1.QueryRow{Values: a.Values}, &apiv1.QueryRow{Values: b.Values})
}

// bothWays checks a message against its command and its data.
func bothWays[T interface{ Packet() Packet }](t *testing.T, message T, parse func([]byte) (T, error), command Command, data string) {
	t.Helper()
	if got := message.Packet(); got.Command != command || !bytes.Equal(got.Data, unhex(data)) {
		t.Errorf("wrote %02x with %x", got.Command, got.Data)
	}
	if got, err := parse(unhex(data)); err != nil || !reflect.DeepEqual(got, message) {
		t.Errorf("read %+v, %v", got, err)
	}
}

const (
	pingPacket    = "ffff 04 0000000000000001 00 0000000000000016 0d0a"
	endPacket     = "ffff 03 0000000000000005 00000001 02 000000000000001a 0d0a"
	failedData    = "00000001 07 4661696c656421"
	connectData   = "01 00000016 6167656e743a2f2f3132372e302e302e313a36313432 01 00000004 61707031"
	statementData = "02 0000000000000001 01 00000015 53454c454354202a46524f4d206d5f746573742829 02 000000000000000a"
	columnsData   = "00 06 04 4e616d65 01 03 416765 03 05 436f756e74 02 06 49734e696365 04 05 496d616765 05 05 50686f6e65 00"
	rowData       = "01 05 02 000000000000000a 03 4034000000000000 01 00000004 4e616d65 04 00 05 00000002 0102"
)

var failed = Failure{1, "Failed!"}

func TestTheExamplesOfPacketsGoBothWays(t *testing.T) {
	for want, packet := range map[string]Packet{pingPacket: {4, []byte{0}}, endPacket: Reply{ID: 1, Kind: End}.Packet(Released)} {
		if got := packet.Append(nil); !bytes.Equal(got, unhex(want)) {
			t.Errorf("wrote %x, want %s", got, want)
		}
		if got, err := Read(bytes.NewReader(unhex(want)), 100); err != nil || !reflect.DeepEqual(got, packet) {
			t.Errorf("read %s as %v, %v", want, got, err)
		}
	}
	if CmdPing != 4 || CmdPong != 5 {
		t.Errorf("a ping is %d and its answer %d", CmdPing, CmdPong)
	}
}

func TestEveryTypeOfValueGoesBothWays(t *testing.T) {
	for data, value := range map[string]*apiv1.QueryValue{
		"00": {}, "01 00000003 426565": text("Bee"), "01 00000000": text(""), "01 00000003 e89c82": text("蜂"),
		"02 ffffffffffffffff": integer(-1), "02 7fffffffffffffff": integer(math.MaxInt64),
		"03 4034000000000000": float(20), "03 fff0000000000000": float(math.Inf(-1)),
		"04 01": boolean(true), "04 00": boolean(false), "05 00000002 ff00": blob(0xff, 0), "05 00000000": blob(),
	} {
		if got := appendValue(nil, value); !bytes.Equal(got, unhex(data)) {
			t.Errorf("wrote %v as %x, want %s", value, got, data)
		}
		d := decoder{rest: unhex(data)}
		if got := d.value(); d.end() != nil || !proto.Equal(got, value) {
			t.Errorf("read %s as %v, %v", data, got, d.err)
		}
	}
}

func TestTheExampleOfAnErrorGoesBothWays(t *testing.T) {
	if got := failed.append(nil); !bytes.Equal(got, unhex(failedData)) {
		t.Errorf("wrote %x", got)
	}
	d := decoder{rest: unhex(failedData)}
	if got := d.failure(); d.end() != nil || got != failed {
		t.Errorf("read %v, %v", got, d.err)
	}
}

func TestTheExamplesOfConnectingGoBothWays(t *testing.T) {
	bothWays(t, Connect{"agent://127.0.0.1:6142", "app1"}, ParseConnect, 0, connectData)
	bothWays(t, Connected{}, ParseConnected, 1, "00")
	bothWays(t, Connected{true, failed}, ParseConnected, 1, "01"+failedData)
}

func TestTheExampleOfAStatementGoesBothWays(t *testing.T) {
	bothWays(t, Statement{1, "SELECT *FROM m_test()", 10}, ParseStatement, 2, statementData)
}

func TestTheExamplesOfRepliesGoBothWaysInBothDialects(t *testing.T) {
	for data, reply := range map[string]Reply{
		columnsData: {Kind: Columns, Columns: []*apiv1.QueryColumn{
			{Name: "Name", Type: apiv1.QueryType_QUERY_TYPE_TEXT}, {Name: "Age", Type: apiv1.QueryType_QUERY_TYPE_REAL},
			{Name: "Count", Type: apiv1.QueryType_QUERY_TYPE_INTEGER}, {Name: "IsNice", Type: apiv1.QueryType_QUERY_TYPE_BOOLEAN},
			{Name: "Image", Type: apiv1.QueryType_QUERY_TYPE_BLOB}, {Name: "Phone"},
		}},
		rowData:           {Kind: Row, Values: []*apiv1.QueryValue{integer(10), float(20), text("Name"), boolean(false), blob(1, 2)}},
		"02":              {Kind: End},
		"03" + failedData: {Kind: Failed, Failure: failed},
	} {
		for _, dialect := range []Dialect{Spec, Released} {
			if dialect == Released {
				data, reply.ID = "00000001"+data, 1
			}
			if got := reply.Packet(dialect); got.Command != 3 || !bytes.Equal(got.Data, unhex(data)) {
				t.Errorf("wrote %02x with %x, want %s", got.Command, got.Data, data)
			}
			if got, err := ParseReply(unhex(data), dialect); err != nil || !sameReply(got, reply) {
				t.Errorf("read %s as %v, %v", data, got, err)
			}
		}
	}
}

func TestLengthsInUTF16UnitsAreUnderstood(t *testing.T) {
	const twoCharacters = "01 00000003 e89c82 f09f909d" // one of them takes two units
	if got, err := ParseStatement(unhex("02 0000000000000007" + twoCharacters + "02 0000000000000005")); err != nil || got != (Statement{7, "蜂🐝", 5}) {
		t.Errorf("read %v, %v", got, err)
	}
	if got, err := ParseConnect(unhex(twoCharacters + twoCharacters)); err != nil || got != (Connect{"蜂🐝", "蜂🐝"}) {
		t.Errorf("read %v, %v", got, err)
	}
}

func TestShortStringsAreCutAtACharacter(t *testing.T) {
	long := strings.Repeat("蜂", 100)
	for dialect, nameBytes := range map[Dialect]int{Released: 126, Spec: 255} {
		got, err := ParseReply(Reply{Kind: Failed, Failure: Failure{1, long}}.Packet(dialect).Data, dialect)
		if err != nil || got.Failure.Message != long[:126] {
			t.Errorf("the message is %q, %v", got.Failure.Message, err)
		}
		got, err = ParseReply(Reply{Kind: Columns, Columns: []*apiv1.QueryColumn{{Name: long}}}.Packet(dialect).Data, dialect)
		if err != nil || got.Columns[0].GetName() != long[:nameBytes] {
			t.Errorf("the columns are %v, %v", got.Columns, err)
		}
	}
}

func TestPacketsMayBeSplitOrJoined(t *testing.T) {
	stream := unhex(pingPacket + endPacket)
	for _, r := range []io.Reader{bytes.NewReader(stream), iotest.OneByteReader(bytes.NewReader(stream)), iotest.DataErrReader(bytes.NewReader(stream))} {
		for _, want := range []Command{CmdPing, CmdReply} {
			if got, err := Read(r, 5); err != nil || got.Command != want {
				t.Errorf("read %v, %v", got, err)
			}
		}
		if _, err := Read(r, 5); !errors.Is(err, io.EOF) {
			t.Errorf("the stream ended with %v", err)
		}
	}
}

func TestBadFramingIsRefusedWithItsCause(t *testing.T) {
	for stream, cause := range map[string]string{
		"47": "begin with ff ff", "ff00": "begin with ff ff", "ff": "ended within", "ffff 04 0000000000000002 00": "ended within",
		"ffff 04 0000000000000065": "limit is 100", "ffff 04 ffffffffffffffff": "limit is 100",
		"ffff 04 0000000000000001 00 0000000000000001 0d0a": "check value is 1", "ffff 04 0000000000000001 00 0000000000000016 0a0d": "0d 0a",
	} {
		if _, err := Read(bytes.NewReader(unhex(stream)), 100); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s gave %v, want %q", stream, err, cause)
		}
	}
}

func TestBadRequestsAreRefusedWithTheirCause(t *testing.T) {
	const id, timeout = "02 0000000000000009", "02 0000000000000001"
	for data, cause := range map[string]string{
		id: "ends within", id + "01 ffffffff 41" + timeout: "ends within", id + "01 00000001 ff" + timeout: "not UTF-8",
		id + "05 00000001 41" + timeout: "script must have the type 01", id + "01 00000001 41" + timeout + "00": "1 bytes after",
		id + "01 00000001 f09f909d" + timeout: "not UTF-8",
	} {
		if got, err := ParseStatement(unhex(data)); !fault.Is(err, fault.InvalidArgs) || !strings.Contains(err.Error(), cause) || got.ID != 9 {
			t.Errorf("%s gave %v and %v, want its ID and %q", data, got, err, cause)
		}
	}
	if _, err := ParseStatement(unhex("02 0000000100000000 01 00000000" + timeout)); err == nil {
		t.Error("an ID of 33 bits was taken")
	}
}

func TestAStatedLengthAllocatesNothing(t *testing.T) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, inFraming := Read(bytes.NewReader(unhex("ffff 02 0000000010000000 00")), 1<<30)
	_, inValue := ParseConnect(unhex("01 10000000 41"))
	runtime.ReadMemStats(&after)
	if spent := after.TotalAlloc - before.TotalAlloc; inFraming == nil || inValue == nil || spent > 1<<20 {
		t.Errorf("allocated %d bytes, with %v and %v", spent, inFraming, inValue)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(unhex(pingPacket + endPacket))
	f.Add(Packet{CmdStatement, unhex(statementData)}.Append(nil))
	f.Fuzz(func(t *testing.T, stream []byte) {
		const limit = 64
		packet, err := Read(bytes.NewReader(stream), limit)
		if len(packet.Data) > limit || err == nil && !bytes.HasPrefix(stream, packet.Append(nil)) {
			t.Errorf("read %v, %v", packet, err)
		}
	})
}

func FuzzParse(f *testing.F) {
	for _, data := range []string{connectData, statementData, columnsData, rowData, "01" + failedData, "00000001 03" + failedData, "01 00000001 e89c82 01 00000000"} {
		f.Add(unhex(data))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := ParseConnect(data); err == nil {
			if again, err := ParseConnect(c.Packet().Data); err != nil || again != c || !utf8.ValidString(c.URL) {
				t.Errorf("%v came back as %v, %v", c, again, err)
			}
		}
		if s, err := ParseStatement(data); err == nil {
			if again, err := ParseStatement(s.Packet().Data); err != nil || again != s || !utf8.ValidString(s.SQL) {
				t.Errorf("%v came back as %v, %v", s, again, err)
			}
		}
		// Only a long message or name is written otherwise than it was read.
		short := len(data) <= signedLength
		if c, err := ParseConnected(data); err == nil && short && !bytes.Equal(c.Packet().Data, data) {
			t.Errorf("%v is written as %x", c, c.Packet().Data)
		}
		for _, dialect := range []Dialect{Released, Spec} {
			if r, err := ParseReply(data, dialect); err == nil && (short || r.Kind == Row) && !bytes.Equal(r.Packet(dialect).Data, data) {
				t.Errorf("%v is written as %x", r, r.Packet(dialect).Data)
			}
		}
	})
}
