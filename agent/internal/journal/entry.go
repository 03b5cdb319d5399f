package journal

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"hash/crc32"
	"time"

	"github.com/yakgate/yakgate/agent/internal/process"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Entry is what is known of one job. It holds no args and no secret. An entry
// that has been given to a Namespace, or taken from one, is never changed.
type Entry struct {
	// Digest is a keyed hash of the type and args. The key is not in the journal.
	Digest      []byte `json:"digest"`
	OrderSHA256 []byte `json:"order"`
	// StartID is the first start that the gateway granted, if the job needed one.
	StartID   []byte    `json:"start,omitempty"`
	Lane      string    `json:"lane,omitempty"`
	TraceID   string    `json:"trace,omitempty"`
	StartedAt time.Time `json:"started"`
	// Deadline is when the job's timeout passes.
	Deadline time.Time `json:"deadline,omitzero"`
	// Groups are the job's process groups that may still be running.
	Groups []process.Group `json:"groups,omitempty"`
	// Unacked are the events before End that the gateway has not acknowledged.
	Unacked []Event `json:"unacked,omitempty"`
	// EventsFileBytes is the size of the file that holds those events instead, if there is one. The file is deleted
	// once the entry is on disk as Delivered.
	EventsFileBytes int64 `json:"events_file,omitempty"`
	// End is the result or error, once the job has finished.
	End *Event `json:"end,omitempty"`
	// Delivered says that the gateway has acknowledged End.
	Delivered bool `json:"delivered,omitempty"`
}

// Event is a serialised event of a job, without an envelope.
type Event struct {
	Type    agentv1.EventType `json:"type"`
	Seq     uint64            `json:"seq"`
	Message []byte            `json:"message"`
}

// EnvelopeBytes is an upper estimate of what the job's ID, the number and signing add to an event's message.
const EnvelopeBytes = 450

// FrameBytes is an upper estimate of the event's size as a frame.
func (e Event) FrameBytes() int { return len(e.Message) + EnvelopeBytes }

// settled reports whether a restarted agent has nothing left to do for the job.
func (e *Entry) settled() bool { return e.Delivered && len(e.Groups) == 0 }

// A stored value is a checksum, the start time and the entry's JSON. The checksum is needed because bbolt checks
// only its own headers. The start time lets the sweep skip decoding the JSON.
const headBytes = 4 + 8

var errChecksum = errors.New("an entry does not match its checksum")

func encode(e *Entry) ([]byte, error) {
	body, err := json.Marshal(e)
	if err != nil {
		return nil, err
	}
	value := make([]byte, 4, headBytes+len(body))
	value = append(binary.BigEndian.AppendUint64(value, uint64(e.StartedAt.Unix())), body...)
	binary.BigEndian.PutUint32(value, crc32.ChecksumIEEE(value[4:]))
	return value, nil
}

func startedAt(value []byte) (time.Time, error) {
	if len(value) < headBytes || binary.BigEndian.Uint32(value) != crc32.ChecksumIEEE(value[4:]) {
		return time.Time{}, damageError{errChecksum}
	}
	return time.Unix(int64(binary.BigEndian.Uint64(value[4:])), 0), nil
}

func decode(value []byte) (*Entry, error) {
	if _, err := startedAt(value); err != nil {
		return nil, err
	}
	e := new(Entry)
	if err := json.Unmarshal(value[headBytes:], e); err != nil {
		return nil, damageError{err}
	}
	return e, nil
}
