package malformed

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// Bee's commands, and the tags of its values.
const (
	beeConnect, beeConnected, beeStatement, beeReply, beePing = 0, 1, 2, 3, 4
	beeText, beeInteger                                       = 1, 2
)

// FuzzBee logs in and sends a statement. The raw text goes into either packet, or follows them unframed.
func FuzzBee(f *testing.F) {
	const login = "sqlite:remote:password://user:$secret@"
	for _, url := range []string{
		login + "web-1:-1/?dialect=spec&tenant=default", login + "web-1", login + "gone", login + "collector%40host",
		login + "[%ff]", login + "web-1?tenant=%00", "lua://", "",
	} {
		f.Add(url, int64(1), "SELECT 1", int64(5), []byte{}, nowhere, "")
	}
	for place := range places {
		f.Add(login+"web-1", int64(1), "SELECT 1", int64(0), []byte{}, place, "\x01\xff\xff\xff\xff")
		f.Add(login+"web-1", int64(1), "", int64(0), []byte{place}, nowhere, "")
	}
	f.Add(login+"web-1", int64(-1), "SELECT '\xff'", int64(-1), []byte{}, nowhere, "")
	f.Add(login+"web-1", int64(1), "SELECT 1", int64(1)<<62, []byte{}, inQuery, string(beePacket(beePing, nil)))

	address := testbed.FreeAddr(f)
	s := startSite(f, func(c *gateway.Config) { c.Adapters.Bee.Listen = address })
	f.Fuzz(func(t *testing.T, url string, id int64, sql string, timeout int64, edits []byte, place uint8, raw string) {
		if len(edits) > 0 {
			sql += s.editor(edits).text()
		}
		connect := appendBeeText(appendBeeText(nil, strings.ReplaceAll(url, "$secret", s.key)), "fuzzer")
		statement := appendBeeInteger(appendBeeText(appendBeeInteger(nil, id), sql), timeout)
		stream := []byte(only(inPath, place, raw))
		stream = append(stream, beePacket(beeConnect, append(connect, only(inHeaders, place, raw)...))...)
		stream = append(stream, beePacket(beeStatement, spoil(statement, place, raw))...)
		stream = append(stream, only(inQuery, place, raw)...)

		for _, failure := range beeFailures(exchange(t, address, stream)) {
			// The one exception: a well-formed statement for an agent that is offline, as in docs/use/query.md.
			offline := failure.Code == fault.Unavailable && strings.Contains(failure.Message, "is not connected")
			if failure.Code == fault.Internal || failure.Code == fault.Unavailable && !offline {
				t.Errorf("%.1000q\nwas answered with %s: %s", stream, failure.Code, failure.Message)
			}
		}
		s.log.check(t)
	})
}

// exchange sends bytes on a new connection, and returns all that the gateway sends until it closes.
func exchange(t *testing.T, address string, stream []byte) []byte {
	conn := expect.Must(new(net.Dialer).DialContext(t.Context(), "tcp", address)).(*net.TCPConn)
	defer conn.Close()
	expect.OK(conn.SetDeadline(time.Now().Add(testbed.Timeout)))
	_, _ = conn.Write(stream) // The gateway may refuse before it has read everything.
	_ = conn.CloseWrite()
	answer, err := io.ReadAll(conn)
	if errors.Is(err, os.ErrDeadlineExceeded) || err == nil && len(answer) == 0 {
		t.Errorf("%.1000q\nwas answered with %.1000q (%v)", stream, answer, err)
	}
	return answer
}

func beePacket(command byte, data []byte) []byte {
	const overhead = 21
	packet := binary.BigEndian.AppendUint64([]byte{0xff, 0xff, command}, uint64(len(data)))
	packet = binary.BigEndian.AppendUint64(append(packet, data...), uint64(len(data)+overhead))
	return append(packet, "\r\n"...)
}

func appendBeeText(b []byte, text string) []byte {
	return append(binary.BigEndian.AppendUint32(append(b, beeText), uint32(len(text))), text...)
}

func appendBeeInteger(b []byte, n int64) []byte {
	return binary.BigEndian.AppendUint64(append(b, beeInteger), uint64(n))
}

// beeFailures returns the errors in the packets that a gateway has sent.
func beeFailures(stream []byte) (failures []*fault.Error) {
	const head, tail = 11, 10
	// An error is a mark, a code of four bytes, and a message with a length of one byte.
	add := func(data []byte, mark byte) {
		if len(data) >= 6 && data[0] == mark && int(data[5]) == len(data)-6 {
			failures = append(failures, fault.New(fault.Code(binary.BigEndian.Uint32(data[1:])), "%s", data[6:]))
		}
	}
	for len(stream) >= head {
		size := int(binary.BigEndian.Uint64(stream[3:]))
		if len(stream) < head+size+tail {
			break
		}
		switch data := stream[head : head+size]; stream[2] {
		case beeConnected:
			add(data, 1)
		case beeReply: // Only the released dialect begins with the statement's ID.
			add(data, 3)
			add(data[min(4, size):], 3)
		}
		stream = stream[head+size+tail:]
	}
	return failures
}

func TestBeeErrorsAreReadInBothDialects(t *testing.T) {
	address := testbed.FreeAddr(t)
	s := startSite(t, func(c *gateway.Config) { c.Adapters.Bee.Listen = address })
	for server, want := range map[string]fault.Code{
		"nobody": fault.NotFound, "web-1": fault.InvalidArgs, "web-1?dialect=spec": fault.InvalidArgs,
	} {
		connect := appendBeeText(appendBeeText(nil, "sqlite://user:"+s.key+"@"+server), "test")
		negativeTimeout := appendBeeInteger(appendBeeText(appendBeeInteger(nil, 1), "SELECT 1"), -1)
		got := beeFailures(exchange(t, address, append(beePacket(beeConnect, connect), beePacket(beeStatement, negativeTimeout)...)))
		if len(got) != 1 || got[0].Code != want {
			t.Errorf("%s: got %v, want one %s", server, got, want)
		}
	}
}
