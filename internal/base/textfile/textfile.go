// Package textfile reads small text files as people save them. Whatever byte
// order mark, Unicode encoding and line ends a file has, callers get UTF-8 with
// LF. Bytes that could mean several things are refused, never guessed at.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Read returns the text of a file, which may be up to limit bytes as UTF-8. The
// error for a missing file matches fs.ErrNotExist.
func Read(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, unreadable(path, err)
	}
	defer f.Close()
	return ReadFrom(f, path, limit)
}

// ReadRegular is like Read, but refuses a pipe or a device, which could block for ever. Use it where no person is
// waiting who could give up.
func ReadRegular(path string, limit int) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fault.New(fault.InvalidArgs, "%s is not a regular file; name one that is", path)
	}
	return Read(path, limit)
}

// ReadFrom is like Read, for a stream. Errors refer to the stream by name.
func ReadFrom(r io.Reader, name string, limit int) ([]byte, error) {
	rawLimit := 2*int64(limit) + 2 // as UTF-16
	data, err := io.ReadAll(io.LimitReader(r, rawLimit+1))
	if err != nil {
		return nil, unreadable(name, err)
	}
	if int64(len(data)) <= rawLimit {
		text, err := decode(data)
		if err != nil {
			return nil, fault.New(fault.InvalidArgs, "%s: %w", name, err)
		}
		if len(text) <= limit {
			return text, nil
		}
	}
	return nil, fault.New(fault.LimitExceeded, "%s is larger than the limit of %d bytes", name, limit)
}

// Position gives the line and column, from 1, of a byte offset in text.
func Position(text []byte, offset int) (line, column int) {
	before := text[:max(0, min(offset, len(text)))]
	start := bytes.LastIndexByte(before, '\n') + 1
	return bytes.Count(before, []byte("\n")) + 1, utf8.RuneCount(before[start:]) + 1
}

func unreadable(name string, err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	}
	return fault.New(fault.InvalidArgs, "cannot read %s: %w", name, err)
}

func decode(data []byte) ([]byte, error) {
	if order := byteOrder(data); order != nil {
		converted, err := fromUTF16(data, order)
		if err != nil {
			return nil, err
		}
		data = converted
	}
	data = bytes.TrimLeft(data, "\uFEFF")
	// A file that was converted twice has CR CR LF.
	data = bytes.ReplaceAll(data, []byte("\r\r\n"), []byte("\n"))
	data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
	data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	data = bytes.TrimSuffix(data, []byte("\x1a")) // the end-of-file mark of `copy /a`
	for i := 0; i < len(data); {
		r, size := utf8.DecodeRune(data[i:])
		if r == 0 || r == utf8.RuneError && size == 1 {
			line, column := Position(data, i)
			return nil, fault.New(fault.InvalidArgs, "line %d, column %d is not UTF-8 or UTF-16 text; save the file as UTF-8", line, column)
		}
		i += size
	}
	return data, nil
}

// byteOrder recognises UTF-16 by its mark, or by the zero byte beside an ASCII
// first character. It is nil for anything else.
func byteOrder(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}

func fromUTF16(data []byte, order binary.ByteOrder) ([]byte, error) {
	damaged := fault.New(fault.InvalidArgs, "its UTF-16 text is damaged or cut short; save the file as UTF-8")
	if len(data)%2 != 0 {
		return nil, damaged
	}
	text := make([]byte, 0, len(data)/2)
	for ; len(data) > 0; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			data = data[2:]
			if len(data) == 0 {
				return nil, damaged
			}
			r = utf16.DecodeRune(r, rune(order.Uint16(data)))
			if r == utf8.RuneError {
				return nil, damaged
			}
		}
		text = utf8.AppendRune(text, r)
	}
	return text, nil
}
