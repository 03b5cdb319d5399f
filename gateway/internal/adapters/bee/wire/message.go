package wire

import (
	"encoding/binary"
	"math"
	"slices"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// MaxColumns is all that a reply's count of one byte can hold.
const MaxColumns = math.MaxUint8

// IDBytes is how much of a statement's data is its ID.
const IDBytes = 9

// signedLength is the longest short string that the JDBC driver reads: it takes the
// length for a signed byte.
const signedLength = math.MaxInt8

// Dialect is the form of the replies to statements.
type Dialect int

// The dialects.
const (
	// Released begins each reply with its statement's ID, as Bee's own clients expect.
	Released Dialect = iota
	// Spec has no ID in a reply.
	Spec
)

// Connect is a connection's first request.
type Connect struct{ URL, Application string }

// Packet encodes the request.
func (c Connect) Packet() Packet {
	return Packet{CmdConnect, appendText(appendText(nil, c.URL), c.Application)}
}

// ParseConnect decodes the data of a CmdConnect.
func ParseConnect(data []byte) (Connect, error) {
	return parseRequest(data, func(d *decoder) Connect {
		return Connect{d.tagged(tagText, "URL").GetText(), d.tagged(tagText, "application's name").GetText()}
	})
}

// Statement is a request to run SQL.
type Statement struct {
	ID  uint32
	SQL string
	// Timeout is in seconds.
	Timeout int64
}

// Packet encodes the request.
func (s Statement) Packet() Packet {
	return Packet{CmdStatement, appendInteger(appendText(appendInteger(nil, int64(s.ID)), s.SQL), s.Timeout)}
}

// ParseStatement decodes the data of a CmdStatement. With an error it still returns
// the ID, if the data begins with one.
func ParseStatement(data []byte) (Statement, error) {
	return parseRequest(data, func(d *decoder) Statement {
		id := d.tagged(tagInteger, "request's ID").GetInteger()
		if id < 0 || id > math.MaxUint32 {
			d.fail("the request's ID is %d, and must be an unsigned number of 32 bits", id)
			id = 0
		}
		return Statement{uint32(id), d.tagged(tagText, "script").GetText(), d.tagged(tagInteger, "timeout").GetInteger()}
	})
}

// parseRequest also accepts what the JDBC driver sends: strings in UTF-8 whose lengths count UTF-16 units. It tries
// lengths in bytes first. An attempt succeeds only if it uses up the data exactly.
func parseRequest[T any](data []byte, read func(*decoder) T) (T, error) {
	inBytes := decoder{rest: data}
	request := read(&inBytes)
	if inBytes.end() != nil {
		inUnits := decoder{rest: data, units: true}
		if request := read(&inUnits); inUnits.end() == nil {
			return request, nil
		}
	}
	return request, inBytes.err
}

// Failure is an error as the protocol carries it. The JDBC driver takes the code 0
// for success.
type Failure struct {
	Code    int32
	Message string
}

func (f Failure) append(b []byte) []byte {
	return appendShort(binary.BigEndian.AppendUint32(b, uint32(f.Code)), f.Message, signedLength)
}

func (d *decoder) failure() Failure { return Failure{int32(d.number(4)), d.utf8(d.number(1))} }

// Connected answers a Connect.
type Connected struct {
	Refused bool
	Failure Failure
}

// Packet encodes the answer.
func (c Connected) Packet() Packet {
	if c.Refused {
		return Packet{CmdConnected, c.Failure.append([]byte{1})}
	}
	return Packet{CmdConnected, []byte{0}}
}

// ParseConnected decodes the data of a CmdConnected.
func ParseConnected(data []byte) (c Connected, err error) {
	d := decoder{rest: data}
	switch kind := d.byte(); kind {
	case 0:
	case 1:
		c = Connected{true, d.failure()}
	default:
		d.fail("there is no answer %02x to a connect request", kind)
	}
	return c, d.end()
}

// Kind says which part of a statement's answer a Reply is.
type Kind byte

// An answer is Columns, any number of Row, and End. Failed may take the place of
// any of them, and is then the last.
const (
	Columns Kind = iota
	Row
	End
	Failed
)

// Reply is one part of a statement's answer. It has at most MaxColumns columns or values.
type Reply struct {
	ID      uint32
	Kind    Kind
	Columns []*apiv1.QueryColumn
	Values  []*apiv1.QueryValue
	Failure Failure
}

// Packet encodes the reply.
func (r Reply) Packet(dialect Dialect) Packet {
	var b []byte
	longestName := math.MaxUint8
	if dialect == Released {
		b = binary.BigEndian.AppendUint32(b, r.ID)
		longestName = signedLength
	}
	b = append(b, byte(r.Kind))
	switch r.Kind {
	case Columns:
		b = append(b, byte(len(r.Columns)))
		for _, column := range r.Columns {
			b = appendShort(b, column.GetName(), longestName)
			b = append(b, byte(max(slices.Index(types, column.GetType()), 0)))
		}
	case Row:
		b = append(b, byte(len(r.Values)))
		for _, value := range r.Values {
			b = appendValue(b, value)
		}
	case Failed:
		b = r.Failure.append(b)
	}
	return Packet{CmdReply, b}
}

// ParseReply decodes the data of a CmdReply.
func ParseReply(data []byte, dialect Dialect) (r Reply, err error) {
	d := decoder{rest: data}
	if dialect == Released {
		r.ID = uint32(d.number(4))
	}
	r.Kind = Kind(d.byte())
	switch r.Kind {
	case Columns:
		for range d.byte() {
			name := d.utf8(d.number(1))
			tag := d.byte()
			if int(tag) >= len(types) {
				d.fail("there is no type of column %02x", tag)
				break
			}
			r.Columns = append(r.Columns, &apiv1.QueryColumn{Name: name, Type: types[tag]})
		}
	case Row:
		for range d.byte() {
			r.Values = append(r.Values, d.value())
		}
	case End:
	case Failed:
		r.Failure = d.failure()
	default:
		d.fail("there is no kind of reply %02x", r.Kind)
	}
	return r, d.end()
}
