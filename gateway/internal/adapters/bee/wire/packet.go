// Package wire reads and writes the packets of Bee's protocol. A length that a peer
// states never sizes a buffer: memory grows with the bytes that have arrived, up to
// the reader's limit.
package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Command is the kind of a packet.
type Command byte

// The commands.
const (
	CmdConnect Command = iota
	CmdConnected
	CmdStatement
	CmdReply
	CmdPing
	CmdPong
)

const (
	head = "\xff\xff"
	tail = "\r\n"
	// overhead is the size of a packet without data.
	overhead = 21
)

// Packet is one unit of the stream.
type Packet struct {
	Command Command
	Data    []byte
}

// Append appends the packet with its framing.
func (p Packet) Append(b []byte) []byte {
	b = append(append(b, head...), byte(p.Command))
	b = binary.BigEndian.AppendUint64(b, uint64(len(p.Data)))
	b = append(b, p.Data...)
	b = binary.BigEndian.AppendUint64(b, uint64(len(p.Data))+overhead)
	return append(b, tail...)
}

// Read reads one packet with at most limit bytes of data. It returns io.EOF only
// between packets. With any other error it returns the data that it has read.
func Read(r io.Reader, limit int) (p Packet, err error) {
	var buffer [10]byte
	// The head is read byte by byte, so that a caller with another protocol gets an error at once.
	for i := range len(head) {
		if _, err := io.ReadFull(r, buffer[:1]); err != nil && i == 0 {
			return p, err
		} else if err != nil {
			return p, truncated(err)
		}
		if buffer[0] != head[i] {
			return p, fault.New(fault.InvalidArgs, "a packet must begin with ff ff; this port speaks Bee's protocol")
		}
	}
	if _, err := io.ReadFull(r, buffer[:9]); err != nil {
		return p, truncated(err)
	}
	p.Command = Command(buffer[0])
	size := binary.BigEndian.Uint64(buffer[1:])
	if size > uint64(limit) {
		return p, fault.New(fault.LimitExceeded, "the packet states %d bytes of data, and the limit is %d", size, limit)
	}
	var data bytes.Buffer
	_, err = io.CopyN(&data, r, int64(size))
	p.Data = data.Bytes()
	if err == nil {
		_, err = io.ReadFull(r, buffer[:])
	}
	switch check := binary.BigEndian.Uint64(buffer[:]); {
	case err != nil:
		return p, truncated(err)
	case check != size+overhead:
		return p, fault.New(fault.InvalidArgs, "the packet's check value is %d, and must be its whole length, %d", check, size+overhead)
	case string(buffer[8:]) != tail:
		return p, fault.New(fault.InvalidArgs, "a packet must end with 0d 0a")
	}
	return p, nil
}

func truncated(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fault.New(fault.InvalidArgs, "the stream ended within a packet")
	}
	return err
}
