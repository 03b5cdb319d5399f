// Package textcut chooses where to cut bytes that are probably text. A cut never splits a UTF-8 character, and is
// at the end of a line if one is near. Each function returns a part of its argument, so binary data is not changed.
package textcut

import (
	"bytes"
	"unicode/utf8"
)

// WholeCharacters returns data without the incomplete character that it may end with.
func WholeCharacters(data []byte) []byte {
	for i := len(data) - 1; i >= max(0, len(data)-utf8.UTFMax+1); i-- {
		if !utf8.RuneStart(data[i]) {
			continue
		}
		if !utf8.FullRune(data[i:]) {
			return data[:i]
		}
		break
	}
	return data
}

// FromCharacter returns data without the rest of a character that it may begin with.
func FromCharacter(data []byte) []byte {
	for n := 1; n < utf8.UTFMax && len(data) > 0 && !utf8.RuneStart(data[0]); n++ {
		data = data[1:]
	}
	return data
}

// WholeLines returns data without its incomplete last line. If that line is long, or is the only one, it is
// WholeCharacters.
func WholeLines(data []byte) []byte {
	from := max(0, len(data)-LineSearchBytes)
	if i := bytes.LastIndexByte(data[from:], '\n'); i >= 0 {
		return data[:from+i+1]
	}
	return WholeCharacters(data)
}

// Last returns the end of data, in at most size bytes. If it must cut, it begins with a line, or else with a
// word, or else with a character. The start of a word matters because a part of a secret cannot be masked.
func Last(data []byte, size int) []byte {
	if len(data) <= size {
		return data
	}
	// The search includes the byte before the cut, and leaves out a final separator.
	before := len(data) - size - 1
	near := data[before:min(len(data)-1, before+LineSearchBytes)]
	for _, separator := range []byte{'\n', ' '} {
		if i := bytes.IndexByte(near, separator); i >= 0 {
			return data[before+i+1:]
		}
	}
	return FromCharacter(data[before+1:])
}
