package malformed

import (
	"crypto/sha256"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/yakgate/yakgate/test/testbed/expect"
)

// awkwardTexts are values at and past the edges of what the API's fields take.
var awkwardTexts = []string{
	"", " ", "\x00", "a\x00b", "\n", "\r\n", "\xff", "\xed\xa0\x80", "\uFEFF", "\u202E", "İ", "ſ", "😀",
	".", "..", "/", "a/b", "../a", "a//", "%", "%00", "%s%n", "*", ":", "a:b", "=", ",", "'", `"`, `\`,
	"0", "1", "2", "-1", "1.5", "1e999", "NaN", "0%", "50%", "101%", "-1%", "4294967296", "18446744073709551616",
	"00000000-0000-0000-0000-000000000000", "ffffffff-ffff-ffff-ffff-ffffffffffff", "AAAA", "_w", "/w==",
	"null", "[]", "{}", "{", `{"a":1,"a":2}`, `{"a":1e999999}`, `{"a":"\ud800"}`, `{"\u0000":null}`, `{"command":"true"}`,
	"a: &a [*a]", "a: 1\na: 2", "? [a]\n: b", "a: .nan", "1: 2", "a: !!binary /w==", "<<: 1", "---\n---", "- a",
	"env=prod", "env in (", "env notin ()", "!env", "a==b,,", "host/name=web-1",
	"SELECT 1", ";", "SELECT 1; SELECT 2", "SELECT * FROM shell('true')", "/*",
	"PING", "QUERY", "SHELL", "SITE_CREATE", "CONFIG_APPLY", "DOCKER_DEPLOY", "SSL_ISSUE", "RESTART", "JOB_ENQUEUED",
	"web-1", "spare", "gone", "collector@host", "other", "default", "app", "collector", "logs", "plugin", "app/app.yaml",
	"file", "opamp", "pipeline", "instance", "yak-agent", "top-level", "addon", "yaml", "json", "text", "native",
	"https://host.invalid/", "wss://host.invalid:0", "https://[", "-----BEGIN CERTIFICATE-----\n-----END CERTIFICATE-----\n",
	strings.Repeat("a", 64), strings.Repeat("a", 254), strings.Repeat("é", 127), strings.Repeat("€", 1366),
	strings.Repeat("a", 33_000), strings.Repeat("a", 70_000), strings.Repeat("[", 20_000),
	strings.Repeat(`{"a":`, 70) + "1" + strings.Repeat("}", 70),
}

var (
	awkwardIntegers = []int64{
		0, 1, 2, 3, 5, 8, -1, 100, 1001, 86_401, 999_999_999, 1_000_000_000, 253_402_300_800, 315_576_000_001,
		math.MaxInt32, math.MinInt32, math.MaxUint32, math.MaxInt64, math.MinInt64,
	}
	awkwardReals = []float64{0, -1, 0.5, 1e308, math.SmallestNonzeroFloat64, math.Inf(1), math.Inf(-1), math.NaN()}
	// listLengths are how many items an edit adds to a list or a map.
	listLengths = []int{1, 1, 1, 1, 2, 2, 3, 17, 65, 300}
)

// editDepth is how deeply an edit nests the messages that it makes.
const editDepth = 6

// editor puts awkward values into messages. Its choices follow from its seed.
type editor struct {
	*rand.Rand
	site *site
}

func (s *site) editor(seed []byte) editor {
	return editor{rand.New(rand.NewChaCha8(sha256.Sum256(seed))), s}
}

func pick[T any](e editor, from []T) T { return from[e.IntN(len(from))] }

// build makes a message from its text format, or from the fallback if the fuzzer has broken the text. Unless edits
// is empty, build then changes a few fields.
func (s *site) build(d protoreflect.MessageDescriptor, text, fallback string, edits []byte) proto.Message {
	m := expect.Must(protoregistry.GlobalTypes.FindMessageByName(d.FullName())).New().Interface()
	if prototext.Unmarshal([]byte(s.expand(text)), m) != nil {
		expect.OK(prototext.Unmarshal([]byte(s.expand(fallback)), m))
	}
	e := s.editor(edits)
	for more := len(edits) > 0; more; more = e.IntN(3) == 0 {
		e.edit(m.ProtoReflect(), editDepth)
	}
	return m
}

// edit changes one field of a message, or of a message inside it.
func (e editor) edit(m protoreflect.Message, depth int) {
	fields := m.Descriptor().Fields()
	if fields.Len() == 0 || depth == 0 {
		return
	}
	field := fields.Get(e.IntN(fields.Len()))
	length := 1
	if depth == editDepth {
		length = pick(e, listLengths)
	}
	switch {
	case m.Has(field) && e.IntN(8) == 0:
		m.Clear(field)
	case field.IsMap():
		entries := m.Mutable(field).Map()
		for range length {
			key := e.scalar(field.MapKey()).MapKey()
			entries.Set(key, e.value(field.MapValue(), entries.NewValue(), depth))
		}
	case field.IsList():
		list := m.Mutable(field).List()
		for range length {
			list.Append(e.value(field, list.NewElement(), depth))
		}
	case field.Message() != nil:
		e.value(field, m.Mutable(field), depth)
	default:
		m.Set(field, e.scalar(field))
	}
}

// value returns a new scalar, or edits and returns the given message.
func (e editor) value(field protoreflect.FieldDescriptor, message protoreflect.Value, depth int) protoreflect.Value {
	if field.Message() == nil {
		return e.scalar(field)
	}
	for range e.IntN(4) {
		e.edit(message.Message(), depth-1)
	}
	return message
}

func (e editor) scalar(field protoreflect.FieldDescriptor) protoreflect.Value {
	n := pick(e, awkwardIntegers)
	switch field.Kind() {
	case protoreflect.StringKind: // Go encodes only valid UTF-8. Other text arrives as raw bytes.
		return protoreflect.ValueOfString(strings.ToValidUTF8(e.text(), "\uFFFD"))
	case protoreflect.BytesKind:
		return protoreflect.ValueOfBytes([]byte(e.text()))
	case protoreflect.BoolKind:
		return protoreflect.ValueOfBool(e.IntN(2) == 0)
	case protoreflect.EnumKind:
		return protoreflect.ValueOfEnum(protoreflect.EnumNumber(n))
	case protoreflect.Int32Kind, protoreflect.Sint32Kind, protoreflect.Sfixed32Kind:
		return protoreflect.ValueOfInt32(int32(n))
	case protoreflect.Uint32Kind, protoreflect.Fixed32Kind:
		return protoreflect.ValueOfUint32(uint32(n))
	case protoreflect.Uint64Kind, protoreflect.Fixed64Kind:
		return protoreflect.ValueOfUint64(uint64(n))
	case protoreflect.FloatKind:
		return protoreflect.ValueOfFloat32(float32(pick(e, awkwardReals)))
	case protoreflect.DoubleKind:
		return protoreflect.ValueOfFloat64(pick(e, awkwardReals))
	}
	return protoreflect.ValueOfInt64(n)
}

// text returns an awkward text, the ID of something that exists, a part of such an ID, or two texts joined.
func (e editor) text() string {
	switch id := e.site.names[pick(e, slices.Sorted(maps.Keys(e.site.names)))]; e.IntN(12) {
	case 0:
		return id
	case 1:
		return id[:e.IntN(len(id)+1)]
	case 2:
		return id + pick(e, awkwardTexts)
	case 3:
		return pick(e, awkwardTexts) + pick(e, awkwardTexts)
	}
	return pick(e, awkwardTexts)
}

// The parts of a request into which a target puts the fuzzer's raw text. A protocol uses those that it has.
const (
	nowhere uint8 = iota
	// inBody replaces the body, and afterBody adds to it.
	inBody
	afterBody
	inHeaders
	inPath
	inQuery
	places
)

// spoil returns a request's body with the raw text in its place.
func spoil(body []byte, place uint8, raw string) []byte {
	switch place % places {
	case inBody:
		return []byte(raw)
	case afterBody:
		return append(body, raw...)
	}
	return body
}

// only returns the raw text if its place is the wanted one.
func only(wanted, place uint8, raw string) string {
	if place%places != wanted {
		return ""
	}
	return raw
}
