package commandspec

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// Canonical returns the canonical form of args: sorted keys, no white space, the fewest escapes, and exact numbers in
// plain decimals. Args must be one JSON object, and empty input means {}. An error gives a line and a column.
// It quotes no value, because any value may be secret.
func Canonical(raw []byte) ([]byte, error) { return canonical("args", raw) }

func canonical(what string, raw []byte) ([]byte, error) {
	if len(raw) > wirelimit.ArgsBytes {
		return nil, fault.Field(what, "%d bytes is over the limit of %d", len(raw), wirelimit.ArgsBytes)
	}
	p := parser{what: what, in: bytes.TrimPrefix(raw, []byte("\uFEFF")), out: make([]byte, 0, len(raw)+2)}
	first := p.peek()
	if p.pos == len(p.in) {
		return append(p.out, "{}"...), nil
	}
	if first != '{' {
		return nil, p.fail(`expected a JSON object, such as {"name": "value"}`)
	}
	if err := p.value(1); err != nil {
		return nil, err
	}
	p.peek() // Skip trailing white space.
	if p.pos < len(p.in) {
		return nil, p.fail("there is more text after the object")
	}
	if len(p.out) > wirelimit.ArgsBytes {
		return nil, p.tooLong()
	}
	return p.out, nil
}

// parser copies JSON from in to out. It replaces encoding/json, which accepts duplicate keys and invalid UTF-8.
type parser struct {
	what    string
	in, out []byte
	pos     int
}

// member is where one "key":value lies in the output, and where it began in the input.
type member struct{ start, keyEnd, end, source int }

func (p *parser) fail(format string, args ...any) error {
	before := p.in[:p.pos]
	line := 1 + bytes.Count(before, []byte("\n"))
	column := 1 + utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:])
	return fault.Field(p.what, "line %d, column %d: %s", line, column, fmt.Sprintf(format, args...))
}

func (p *parser) expected(what string) error {
	if p.pos == len(p.in) {
		return p.fail("the text ends early: expected %s", what)
	}
	return p.fail("expected %s", what)
}

func (p *parser) tooLong() error {
	return p.fail("over the limit of %d bytes, with numbers written out in full", wirelimit.ArgsBytes)
}

// peek skips white space and returns the next byte, or 0 at the end.
func (p *parser) peek() byte {
	for ; p.pos < len(p.in); p.pos++ {
		if c := p.in[p.pos]; c != ' ' && c != '\t' && c != '\r' && c != '\n' {
			return c
		}
	}
	return 0
}

// take copies c if it comes next.
func (p *parser) take(c byte) bool {
	if p.peek() != c {
		return false
	}
	p.pos++
	p.out = append(p.out, c)
	return true
}

func (p *parser) value(depth int) error {
	switch c := p.peek(); {
	case (c == '{' || c == '[') && depth > wirelimit.ArgsDepth:
		return p.fail("nested deeper than the limit of %d levels", wirelimit.ArgsDepth)
	case p.take('{'):
		return p.object(depth)
	case p.take('['):
		return p.array(depth)
	case c == '"':
		return p.text()
	case c == '-' || '0' <= c && c <= '9':
		return p.number()
	}
	for _, word := range [...]string{"true", "false", "null"} {
		if bytes.HasPrefix(p.in[p.pos:], []byte(word)) {
			p.pos += len(word)
			p.out = append(p.out, word...)
			return nil
		}
	}
	return p.expected("a JSON value")
}

func (p *parser) array(depth int) error {
	if p.take(']') {
		return nil
	}
	for {
		if err := p.value(depth + 1); err != nil {
			return err
		}
		if p.take(']') {
			return nil
		}
		if !p.take(',') {
			return p.expected("a comma or ]")
		}
	}
}

func (p *parser) object(depth int) error {
	if p.take('}') {
		return nil
	}
	members := make([]member, 0, 8)
	for {
		if p.peek() != '"' {
			return p.expected("a key in double quotes")
		}
		m := member{start: len(p.out), source: p.pos}
		if err := p.text(); err != nil {
			return err
		}
		m.keyEnd = len(p.out) - 1
		if !p.take(':') {
			return p.expected("a colon")
		}
		if err := p.value(depth + 1); err != nil {
			return err
		}
		m.end = len(p.out)
		members = append(members, m)
		if p.take('}') {
			return p.sort(members)
		}
		if !p.take(',') {
			return p.expected("a comma or }")
		}
	}
}

// sort puts the members of the object that was just written in order.
func (p *parser) sort(members []member) error {
	key := func(m member) []byte { return p.out[m.start+1 : m.keyEnd] }
	byKey := func(a, b member) int { return bytes.Compare(key(a), key(b)) }
	start := members[0].start
	slices.SortFunc(members, byKey)
	for i := 1; i < len(members); i++ {
		if a, b := members[i-1], members[i]; byKey(a, b) == 0 {
			p.pos = max(a.source, b.source)
			return p.fail("the key %q appears twice", truncate(string(key(a))))
		}
	}
	written := bytes.Clone(p.out[start:])
	p.out = p.out[:start]
	for _, m := range members {
		p.out = append(append(p.out, written[m.start-start:m.end-start]...), ',')
	}
	p.out[len(p.out)-1] = '}'
	return nil
}

func (p *parser) text() error {
	p.take('"')
	for p.pos < len(p.in) {
		switch c := p.in[p.pos]; {
		case c == '"':
			p.take('"')
			return nil
		case c == '\\':
			if err := p.escape(); err != nil {
				return err
			}
		case c < ' ':
			return p.fail(`a line break or control character in a string must be escaped, as in \n`)
		case c < utf8.RuneSelf:
			p.out = append(p.out, c)
			p.pos++
		default:
			r, size := utf8.DecodeRune(p.in[p.pos:])
			if size == 1 {
				return p.fail("the text is not UTF-8")
			}
			p.out = utf8.AppendRune(p.out, r)
			p.pos += size
		}
	}
	return p.expected("a closing quote")
}

func (p *parser) escape() error {
	const letters, meanings = `"\bfnrt/`, "\"\\\b\f\n\r\t/"
	rest := p.in[p.pos:]
	r, size := codeUnit(rest), 6
	if utf16.IsSurrogate(r) {
		r, size = utf16.DecodeRune(r, codeUnit(rest[6:])), 12
		if r == utf8.RuneError {
			return p.fail("half of a UTF-16 surrogate pair is not a character")
		}
	}
	if len(rest) > 1 {
		if i := bytes.IndexByte([]byte(letters), rest[1]); i >= 0 {
			r, size = rune(meanings[i]), 2
		}
	}
	if r < 0 {
		return p.fail(`unknown escape: a backslash itself is written \\`)
	}
	p.pos += size
	switch i := bytes.IndexRune([]byte(meanings), r); {
	case i >= 0 && r != '/':
		p.out = append(p.out, '\\', letters[i])
	case r < ' ':
		p.out = fmt.Appendf(p.out, `\u%04x`, r)
	default:
		p.out = utf8.AppendRune(p.out, r)
	}
	return nil
}

// codeUnit reads a leading \uXXXX, or returns -1.
func codeUnit(b []byte) rune {
	if len(b) < 6 || b[0] != '\\' || b[1] != 'u' {
		return -1
	}
	n, err := strconv.ParseUint(string(b[2:6]), 16, 16)
	if err != nil {
		return -1
	}
	return rune(n)
}

func (p *parser) number() error {
	rest := p.in[p.pos:]
	written := rest[:len(rest)-len(bytes.TrimLeft(rest, "0123456789+-.eE"))]
	if !json.Valid(written) {
		return p.fail("this is not a JSON number")
	}
	plain, ok := decimal(written)
	if !ok {
		return p.fail("a number may have %d characters when written out in full; send it as a string", numberBytes)
	}
	p.out = append(p.out, plain...)
	if len(p.out) > wirelimit.ArgsBytes {
		return p.tooLong()
	}
	p.pos += len(written)
	return nil
}

// decimal formats a valid JSON number with no exponent and no needless zero.
func decimal(number []byte) (plain []byte, ok bool) {
	if len(number) > numberBytes {
		return nil, false
	}
	if !bytes.ContainsAny(number, "-.eE") {
		return number, true
	}
	if e := bytes.IndexAny(number, "eE"); e >= 0 {
		exponent, err := strconv.Atoi(string(number[e+1:]))
		if err != nil || exponent > numberBytes || exponent < -numberBytes {
			return nil, false
		}
	}
	r, ok := new(big.Rat).SetString(string(number))
	if !ok {
		return nil, false
	}
	places, _ := r.FloatPrec()
	plain = []byte(r.FloatString(places))
	return plain, len(plain) <= numberBytes
}

// truncate shortens a user's text for an error message.
func truncate(s string) string {
	if short := fmt.Sprintf("%.64s", s); len(short) < len(s) {
		return short + "…"
	}
	return s
}
