package runner

import (
	"errors"
	"iter"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/agent/internal/spill"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// event is one numbered message of a job. It never changes once it has its number.
type event struct {
	kind agentv1.EventType
	seq  uint64
	// message is the serialised message. It need not have the job's ID or the number, which decodeEvent sets.
	message *spill.Block
}

// size is an upper estimate of the event's size as a frame.
func (e event) size() int { return e.message.Len() + journal.EnvelopeBytes }

func (e event) stored() (journal.Event, error) {
	data, err := e.message.Read()
	return journal.Event{Type: e.kind, Seq: e.seq, Message: data}, err
}

// storedEvents reads events one at a time. It leaves out any that the gateway has acknowledged meanwhile.
func storedEvents(events []event) iter.Seq[journal.Event] {
	return func(yield func(journal.Event) bool) {
		for _, e := range events {
			stored, err := e.stored()
			if errors.Is(err, spill.ErrFreed) {
				continue
			}
			if err != nil {
				stored = encodeEvent(lostOutput(e.message.Len()), e.seq)
			}
			if !yield(stored) {
				return
			}
		}
	}
}

// lostOutput stands in for events that the disk has lost. Callers see a gap in the job's output.
func lostOutput(size int) *agentv1.CommandLog {
	return &agentv1.CommandLog{Stream: agentv1.OutputStream_OUTPUT_STREAM_STDOUT, SkippedBytes: uint64(size)}
}

// hold makes an event of a serialised message. It may write to disk, and does not need the runner's mutex.
func (r *Runner) hold(e journal.Event) event {
	return event{kind: e.Type, seq: e.Seq, message: r.pool.Hold(e.Message)}
}

// nextSeq returns the number for the job's next event.
func (j *job) nextSeq() uint64 {
	j.seq++
	return j.seq
}

// setHeader gives a message its job's ID and its number, and returns its type.
func setHeader(body frames.Message, jobID string, seq uint64) (kind agentv1.EventType) {
	switch m := body.(type) {
	case *agentv1.CommandProgress:
		kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_PROGRESS, jobID, seq
	case *agentv1.CommandLog:
		kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_LOG, jobID, seq
	case *agentv1.CommandResult:
		kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_RESULT, jobID, seq
	case *agentv1.CommandError:
		kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_ERROR, jobID, seq
	}
	return kind
}

// encodeEvent serialises a message as the event with the number seq, which is 0 if the number is not known yet.
func encodeEvent(body frames.Message, seq uint64) journal.Event {
	kind := setHeader(body, "", seq)
	data, _ := proto.Marshal(body) // its strings are valid UTF-8, so it cannot fail
	return journal.Event{Type: kind, Seq: seq, Message: data}
}

// decodeEvent decodes an event of a job.
func decodeEvent(jobID string, e journal.Event) (frames.Message, error) {
	var body frames.Message
	switch e.Type {
	case agentv1.EventType_COMMAND_PROGRESS:
		body = new(agentv1.CommandProgress)
	case agentv1.EventType_COMMAND_LOG:
		body = new(agentv1.CommandLog)
	case agentv1.EventType_COMMAND_RESULT:
		body = new(agentv1.CommandResult)
	case agentv1.EventType_COMMAND_ERROR:
		body = new(agentv1.CommandError)
	default:
		return nil, fault.New(fault.Internal, "the journal holds an event of the unknown type %d", e.Type)
	}
	err := proto.Unmarshal(e.Message, body)
	setHeader(body, jobID, e.Seq)
	return body, err
}

// messageOf returns an event as it is sent. If the event cannot be read back, the message says what was lost.
func (j *job) messageOf(e event) Message {
	var body frames.Message
	stored, err := e.stored()
	if err == nil {
		body, err = decodeEvent(j.id, stored)
	}
	switch {
	case err == nil:
	case j.phase == ended && e.seq == j.seq:
		body = unreadableEnd(j)
	default:
		body = lostOutput(e.message.Len())
	}
	return Message{setHeader(body, j.id, e.seq), body, j.entry.TraceID}
}
