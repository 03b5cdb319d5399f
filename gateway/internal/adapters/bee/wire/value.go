package wire

import (
	"bytes"
	"encoding/binary"
	"math"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The tags of values and of columns' types.
const (
	tagNil byte = iota
	tagText
	tagInteger
	tagReal
	tagBoolean
	tagBlob
)

// types is indexed by tag.
var types = []apiv1.QueryType{
	apiv1.QueryType_QUERY_TYPE_UNSPECIFIED, apiv1.QueryType_QUERY_TYPE_TEXT, apiv1.QueryType_QUERY_TYPE_INTEGER,
	apiv1.QueryType_QUERY_TYPE_REAL, apiv1.QueryType_QUERY_TYPE_BOOLEAN, apiv1.QueryType_QUERY_TYPE_BLOB,
}

func appendText(b []byte, text string) []byte {
	return append(binary.BigEndian.AppendUint32(append(b, tagText), uint32(len(text))), text...)
}

func appendInteger(b []byte, n int64) []byte {
	return binary.BigEndian.AppendUint64(append(b, tagInteger), uint64(n))
}

func appendValue(b []byte, value *apiv1.QueryValue) []byte {
	switch v := value.GetValue().(type) {
	case *apiv1.QueryValue_Text:
		return appendText(b, v.Text)
	case *apiv1.QueryValue_Integer:
		return appendInteger(b, v.Integer)
	case *apiv1.QueryValue_Real:
		return binary.BigEndian.AppendUint64(append(b, tagReal), math.Float64bits(v.Real))
	case *apiv1.QueryValue_Boolean:
		if v.Boolean {
			return append(b, tagBoolean, 1)
		}
		return append(b, tagBoolean, 0)
	case *apiv1.QueryValue_Blob:
		return append(binary.BigEndian.AppendUint32(append(b, tagBlob), uint32(len(v.Blob))), v.Blob...)
	}
	return append(b, tagNil)
}

// appendShort appends text after a length of one byte. Longer text is cut at a character boundary.
func appendShort(b []byte, text string, most int) []byte {
	if len(text) > most {
		for most > 0 && !utf8.RuneStart(text[most]) {
			most--
		}
		text = text[:most]
	}
	return append(append(b, byte(len(text))), text...)
}

// decoder reads a packet's data. After its first failure it gives zero values.
type decoder struct {
	rest []byte
	err  error
	// units says that the lengths of strings count UTF-16 units.
	units bool
}

func (d *decoder) fail(format string, args ...any) {
	d.rest = nil
	if d.err == nil {
		d.err = fault.New(fault.InvalidArgs, format, args...)
	}
}

func (d *decoder) take(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.fail("the packet's data ends within a value")
		return nil
	}
	taken := d.rest[:n]
	d.rest = d.rest[n:]
	return taken
}

func (d *decoder) number(size uint64) (n uint64) {
	for _, b := range d.take(size) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (d *decoder) byte() byte { return byte(d.number(1)) }

func (d *decoder) utf8(n uint64) string {
	text := d.take(n)
	if !utf8.Valid(text) {
		d.fail("a string in the packet is not UTF-8")
		return ""
	}
	return string(text)
}

// unitsToBytes returns how many of the next bytes encode this number of UTF-16 units.
func (d *decoder) unitsToBytes(units uint64) (size uint64) {
	left := int64(units)
	for left > 0 && size < uint64(len(d.rest)) {
		r, n := utf8.DecodeRune(d.rest[size:])
		size += uint64(n)
		left -= int64(utf16.RuneLen(r))
	}
	if left != 0 {
		return math.MaxUint64
	}
	return size
}

func (d *decoder) value() *apiv1.QueryValue {
	v := new(apiv1.QueryValue)
	switch tag := d.byte(); tag {
	case tagNil:
	case tagText:
		size := d.number(4)
		if d.units {
			size = d.unitsToBytes(size)
		}
		v.Value = &apiv1.QueryValue_Text{Text: d.utf8(size)}
	case tagInteger:
		v.Value = &apiv1.QueryValue_Integer{Integer: int64(d.number(8))}
	case tagReal:
		v.Value = &apiv1.QueryValue_Real{Real: math.Float64frombits(d.number(8))}
	case tagBoolean:
		truth := d.byte()
		if truth > 1 {
			d.fail("a boolean is 00 or 01, not %02x", truth)
		}
		v.Value = &apiv1.QueryValue_Boolean{Boolean: truth == 1}
	case tagBlob:
		v.Value = &apiv1.QueryValue_Blob{Blob: bytes.Clone(d.take(d.number(4)))}
	default:
		d.fail("there is no type of value %02x", tag)
	}
	return v
}

// tagged reads a value that must be of one type.
func (d *decoder) tagged(tag byte, what string) *apiv1.QueryValue {
	if len(d.rest) > 0 && d.rest[0] != tag {
		d.fail("the %s must have the type %02x, not %02x", what, tag, d.rest[0])
	}
	return d.value()
}

func (d *decoder) end() error {
	if len(d.rest) > 0 {
		d.fail("the packet's data has %d bytes after its last value", len(d.rest))
	}
	return d.err
}
