// Package rows encodes a query's result as JSON lines, which an agent sends as the job's standard output.
// The first line lists the columns, and each later line is one row:
//
//	{"columns":[{"name":"n","type":"integer"},{"name":"data","type":"blob"}]}
//	[1,{"blob":"AQI="}]
//
// A number with a point or an exponent is a real, and 9e999 is infinity. A Reader reads back exactly what a Writer
// wrote, except for text that was not valid UTF-8.
package rows

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Type is the type of a column or a value.
type Type string

// The types. A column's type is a hint: in SQLite any column may hold any value.
const (
	Integer Type = "integer"
	Real    Type = "real"
	Text    Type = "text"
	Blob    Type = "blob"
	// Unknown is the type of NULL, and of a column with no declared type and no first value to infer one from.
	Unknown Type = "unknown"
)

// Column is one column of a result. Names may repeat.
type Column struct {
	Name string `json:"name"`
	Type Type   `json:"type"`
}

// Value is one cell. The zero Value is NULL, and values compare with ==.
type Value struct {
	kind   Type
	number uint64
	bytes  string
}

// Int returns an integer.
func Int(n int64) Value { return Value{kind: Integer, number: uint64(n)} } //nolint:gosec // the same 64 bits

// Float returns a real. NaN is NULL, as in SQLite.
func Float(f float64) Value {
	if math.IsNaN(f) {
		return Value{}
	}
	return Value{kind: Real, number: math.Float64bits(f)}
}

// String returns a text, with U+FFFD in place of bytes that are not UTF-8.
func String(s string) Value { return Value{kind: Text, bytes: strings.ToValidUTF8(s, "\uFFFD")} }

// Bytes returns a blob, which holds a copy of b.
func Bytes(b []byte) Value { return Value{kind: Blob, bytes: string(b)} }

// Type is Unknown for NULL.
func (v Value) Type() Type {
	if v.IsNull() {
		return Unknown
	}
	return v.kind
}

// IsNull reports whether the value is NULL.
func (v Value) IsNull() bool { return v.kind == "" }

// Int is the value of an integer.
func (v Value) Int() int64 { return int64(v.number) } //nolint:gosec // the same 64 bits

// Float is the value of a real.
func (v Value) Float() float64 { return math.Float64frombits(v.number) }

// Text is the content of a text or a blob.
func (v Value) Text() string { return v.bytes }

// Bytes is a copy of the content of a text or a blob.
func (v Value) Bytes() []byte { return []byte(v.bytes) }

// String is the value as it is written in a row.
func (v Value) String() string { return string(v.appendJSON(nil)) }

// MarshalJSON writes the value as it is written in a row.
func (v Value) MarshalJSON() ([]byte, error) { return v.appendJSON(nil), nil }

func (v Value) appendJSON(to []byte) []byte {
	switch v.kind {
	case Integer:
		return strconv.AppendInt(to, v.Int(), 10)
	case Real:
		return append(to, spellReal(v.Float())...)
	case Text:
		return appendText(to, v.bytes)
	case Blob:
		return append(base64.StdEncoding.AppendEncode(append(to, `{"blob":"`...), v.Bytes()), `"}`...)
	default:
		return append(to, "null"...)
	}
}

func spellReal(f float64) string {
	switch size := math.Abs(f); {
	case math.IsInf(f, 1):
		return "9e999"
	case math.IsInf(f, -1):
		return "-9e999"
	case size >= 1e21 || size < 1e-6 && f != 0:
		return strconv.FormatFloat(f, 'e', -1, 64)
	case f == math.Trunc(f):
		return strconv.FormatFloat(f, 'f', 1, 64)
	}
	return strconv.FormatFloat(f, 'f', -1, 64)
}

// appendText appends a JSON string. Unlike encoding/json, it does not expand <, > and & to six bytes each.
func appendText(to []byte, s string) []byte {
	to = append(to, '"')
	for i := range len(s) {
		switch c := s[i]; {
		case c == '"' || c == '\\':
			to = append(to, '\\', c)
		case c == '\n':
			to = append(to, `\n`...)
		case c < ' ':
			to = fmt.Appendf(to, `\u%04x`, c)
		default:
			to = append(to, c)
		}
	}
	return append(to, '"')
}

// UnmarshalJSON reads a value as it is written in a row.
func (v *Value) UnmarshalJSON(data []byte) error {
	switch text := string(data); {
	case text == "null":
		*v = Value{}
	case strings.HasPrefix(text, `"`):
		if err := json.Unmarshal(data, &text); err != nil {
			return err
		}
		*v = String(text)
	case strings.HasPrefix(text, "{"):
		var object struct {
			Blob []byte `json:"blob"`
		}
		if err := json.Unmarshal(data, &object); err != nil || object.Blob == nil {
			return fmt.Errorf("%.40q is not a blob", text)
		}
		*v = Bytes(object.Blob)
	case strings.ContainsAny(text, ".eE"):
		f, err := strconv.ParseFloat(text, 64)
		if err != nil && !math.IsInf(f, 0) {
			return fmt.Errorf("%.40q is not a value", text)
		}
		*v = Float(f)
	default:
		n, err := strconv.ParseInt(text, 10, 64)
		if err != nil {
			return fmt.Errorf("%.40q is not a value", text)
		}
		*v = Int(n)
	}
	return nil
}

// Limit names what cut a result off.
type Limit string

// The limits. A query that reaches the time or memory limit before its first row fails instead.
const (
	RowLimit    Limit = "rows"
	ByteLimit   Limit = "bytes"
	TimeLimit   Limit = "time"
	MemoryLimit Limit = "memory"
)

// Summary is the result data of a query's job.
type Summary struct {
	// Rows is how many rows were written, so that a reader knows if it has them all.
	Rows int `json:"rows"`
	// Truncated is empty if the result is whole.
	Truncated Limit `json:"truncated,omitempty"`
}
