package listen

import (
	"encoding/binary"

	"golang.org/x/net/http2"
)

const frameHeaderBytes = 9

// frameScanner finds the headers of the frames in one direction of an HTTP/2 connection. It checks
// nothing, because the server that reads the same bytes ends a connection that breaks the protocol.
type frameScanner struct {
	// skip is how many bytes come before the next header.
	skip   int
	header [frameHeaderBytes]byte
	filled int
}

// next returns how many bytes complete the current header or payload.
func (s *frameScanner) next() int {
	if s.skip > 0 {
		return s.skip
	}
	return frameHeaderBytes - s.filled
}

// scan takes the next bytes of the connection, and calls found for each header that they complete.
func (s *frameScanner) scan(data []byte, found func(http2.FrameHeader)) {
	for len(data) > 0 {
		piece := data[:min(len(data), s.next())]
		data = data[len(piece):]
		if s.skip > 0 {
			s.skip -= len(piece)
			continue
		}
		s.filled += copy(s.header[s.filled:], piece)
		if s.filled < frameHeaderBytes {
			continue
		}
		header := http2.FrameHeader{
			Length:   binary.BigEndian.Uint32(s.header[:4]) >> 8,
			Type:     http2.FrameType(s.header[3]),
			Flags:    http2.Flags(s.header[4]),
			StreamID: binary.BigEndian.Uint32(s.header[5:]) &^ (1 << 31),
		}
		s.filled = 0
		s.skip = int(header.Length)
		found(header)
	}
}
