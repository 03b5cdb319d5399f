// Package compact shortens a serialised protobuf message, and restores it byte for byte.
//
// About half of a job's record or of an audit event is UUIDs and hashes in hexadecimal, often the same
// ones. This package stores each in binary, and a repeat as a reference.
//
// The packed form is the byte 1, with which no protobuf message begins, and then a series of items. An
// item begins with a varint. Its lowest two bits are the item's kind, and the rest is a number N.
package compact

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"slices"
)

const marker = 1

// The kinds of items. They are part of the stored format.
const (
	kindLiteral = iota // N bytes follow, as they are
	kindHex            // N bytes follow, and stand for their lower-case hexadecimal
	kindUUID           // 16 bytes follow, and stand for a UUID in its canonical form
	kindRepeat         // the same as the Nth item of the two kinds above, counting from 0
	kindBits    = 2
)

const (
	// shortestHex and longestHex bound the bytes of one hexadecimal item. A longer run takes several.
	shortestHex, longestHex = 4, 32
	// repeatable is how many of the first items can be repeated, which keeps the search for one short.
	repeatable = 32

	uuidBytes, uuidLength = 16, 36
)

// uuidGroups is the number of bytes in each group of a UUID's text.
var uuidGroups = [...]int{4, 2, 2, 2, 6}

// ErrMalformed is the error for bytes that Pack cannot have returned.
var ErrMalformed = errors.New("a packed value is malformed")

// Pack returns data in a form that Unpack restores. That is data itself, unless packing makes it shorter.
func Pack(data []byte) []byte {
	packed := append(make([]byte, 0, len(data)), marker)
	var room [repeatable][]byte
	seen := room[:0]
	done := 0 // The items so far cover data[:done].
	for at := 0; at+2*shortestHex <= len(data); {
		if !isHex(data[at+2*shortestHex-1]) { // No item can begin at that byte, or shortly before it.
			at += 2 * shortestHex
			continue
		}
		digits := hexRun(data[at:])
		if digits < 2*shortestHex {
			at += digits + 1
			continue
		}
		// The byte before a string is its length, which can look like a digit.
		if digits == 2*uuidGroups[0]+1 && isUUID(data[at+1:]) {
			at++
		}
		text := data[at : at+digits&^1]
		if isUUID(data[at:]) {
			text = data[at : at+uuidLength]
		}
		packed = appendLiteral(packed, data[done:at])
		if i := slices.IndexFunc(seen, func(s []byte) bool { return bytes.Equal(s, text) }); i >= 0 {
			packed = appendHeader(packed, kindRepeat, i)
		} else {
			packed = appendBinary(packed, text)
			if len(seen) < repeatable {
				seen = append(seen, text)
			}
		}
		at += len(text)
		done = at
	}
	packed = appendLiteral(packed, data[done:])
	if len(packed) >= len(data) && !isPacked(data) {
		return data
	}
	return packed
}

func isPacked(data []byte) bool { return len(data) > 0 && data[0] == marker }

func isHex(b byte) bool { return b-'0' < 10 || b-'a' < 6 }

// hexRun counts the lower-case hexadecimal digits with which data begins, as far as one item can hold them.
func hexRun(data []byte) (n int) {
	for n < min(len(data), 2*longestHex) && isHex(data[n]) {
		n++
	}
	return n
}

// isUUID reports whether data begins with a UUID in its canonical form.
func isUUID(data []byte) bool {
	if len(data) < uuidLength {
		return false
	}
	groups := data[:uuidLength]
	for _, size := range uuidGroups {
		if hexRun(groups) != 2*size || len(groups) > 2*size && groups[2*size] != '-' {
			return false
		}
		groups = groups[min(2*size+1, len(groups)):]
	}
	return true
}

func appendHeader(packed []byte, kind, n int) []byte {
	return binary.AppendUvarint(packed, uint64(n<<kindBits|kind))
}

func appendLiteral(packed, literal []byte) []byte {
	if len(literal) == 0 {
		return packed
	}
	return append(appendHeader(packed, kindLiteral, len(literal)), literal...)
}

// appendBinary adds the item for a UUID, or for an even number of hexadecimal digits.
func appendBinary(packed, text []byte) []byte {
	if isUUID(text) {
		packed = appendHeader(packed, kindUUID, 0)
	} else {
		packed = appendHeader(packed, kindHex, len(text)/2)
	}
	for group := range bytes.SplitSeq(text, []byte("-")) {
		packed, _ = hex.AppendDecode(packed, group) // Pack has checked the digits.
	}
	return packed
}

// Unpack returns the data that Pack was given. A message that was never packed is returned as it is.
func Unpack(stored []byte) ([]byte, error) {
	if !isPacked(stored) {
		return stored, nil
	}
	data := make([]byte, 0, 2*len(stored))
	var room [repeatable][]byte
	seen := room[:0]
	for rest := stored[1:]; len(rest) > 0; {
		header, size := binary.Uvarint(rest)
		if size <= 0 {
			return nil, ErrMalformed
		}
		rest = rest[size:]
		kind, n, start := header&(1<<kindBits-1), header>>kindBits, len(data)
		switch {
		case kind == kindLiteral && n <= uint64(len(rest)):
			data, rest = append(data, rest[:n]...), rest[n:]
		case kind == kindHex && n <= uint64(min(len(rest), longestHex)):
			data, rest = hex.AppendEncode(data, rest[:n]), rest[n:]
		case kind == kindUUID && len(rest) >= uuidBytes:
			data, rest = appendUUID(data, rest), rest[uuidBytes:]
		case kind == kindRepeat && n < uint64(len(seen)):
			data = append(data, seen[n]...)
		default:
			return nil, ErrMalformed
		}
		if (kind == kindHex || kind == kindUUID) && len(seen) < repeatable {
			seen = append(seen, data[start:])
		}
	}
	return data, nil
}

func appendUUID(data, raw []byte) []byte {
	for i, size := range uuidGroups {
		if i > 0 {
			data = append(data, '-')
		}
		data, raw = hex.AppendEncode(data, raw[:size]), raw[size:]
	}
	return data
}
