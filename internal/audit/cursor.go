package audit

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	cursorFormat   = 1
	maxCursorBytes = 1 + store.Partitions*(binary.MaxVarintLen64+4) + crc32.Size
)

// offset is the last event of a partition that a reader has passed.
type offset struct {
	seq uint64
	// checksum identifies that event, in case the store went back and has since reused its number. It
	// is 0 if the reader never saw the event.
	checksum uint32
}

// detailsField is the number of an event's details.
var detailsField = new(apiv1.Event).ProtoReflect().Descriptor().Fields().ByName("details").Number()

// offsetOf leaves an event's details out of the checksum. They may be withheld from the reader, who
// could otherwise test guesses of them against its cursor.
func offsetOf(e store.Event) offset {
	var checksum uint32
	for data := e.Data; len(data) > 0; {
		field, _, size := protowire.ConsumeField(data)
		if size < 0 {
			size = len(data)
		}
		if field != detailsField {
			checksum = crc32.Update(checksum, crc32.IEEETable, data[:size])
		}
		data = data[size:]
	}
	return offset{e.Seq, checksum | 1}
}

// identifies reports whether an event with the offset's number is the event that the reader passed.
// The checksum in a cursor from v0.1.0 covers the whole event.
func (at offset) identifies(e store.Event) bool {
	return at.checksum == 0 || at == offsetOf(e) || at.checksum == crc32.ChecksumIEEE(e.Data)|1
}

// position is an offset in every partition. A cursor is a position encoded as text.
type position [store.Partitions]offset

// differences returns the bits of the partitions in which two positions differ.
func (p *position) differences(other *position) (partitions uint32) {
	for i := range p {
		if p[i] != other[i] {
			partitions |= 1 << i
		}
	}
	return partitions
}

func (p *position) cursor() string {
	data := append(make([]byte, 0, maxCursorBytes), cursorFormat)
	for _, at := range p {
		data = binary.AppendUvarint(data, at.seq)
		if at.seq > 0 {
			data = binary.BigEndian.AppendUint32(data, at.checksum)
		}
	}
	return base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)))
}

func parseCursor(cursor string) (position, error) {
	var p position
	malformed := func() (position, error) {
		return position{}, fault.Field("cursor",
			"is mistyped, cut short or not from a gateway; pass an event's cursor unchanged")
	}
	cursor = strings.TrimSpace(strings.TrimPrefix(cursor, "\uFEFF"))
	if len(cursor) > 4*maxCursorBytes {
		return malformed()
	}
	data, err := base64.RawURLEncoding.DecodeString(cursor)
	end := len(data) - crc32.Size
	if err != nil || end < 1 || binary.BigEndian.Uint32(data[end:]) != crc32.ChecksumIEEE(data[:end]) {
		return malformed()
	}
	if data[0] != cursorFormat {
		return p, fault.Field("cursor", "has format %d, and this gateway reads format %d; upgrade it", data[0], cursorFormat)
	}
	data = data[1:end]
	for i := range p {
		seq, n := binary.Uvarint(data)
		if n <= 0 || seq > 0 && len(data) < n+4 {
			return malformed()
		}
		data = data[n:]
		if seq > 0 {
			p[i] = offset{seq, binary.BigEndian.Uint32(data)}
			data = data[4:]
		}
	}
	if len(data) > 0 {
		return malformed()
	}
	return p, nil
}
