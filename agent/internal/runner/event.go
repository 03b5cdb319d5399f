package runner

import (
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// event is one numbered message of a job. It never changes.
type event struct {
	kind agentv1.EventType
	body frames.Message
	seq  uint64
	size int
}

// nextEvent gives a message the job's ID and its next sequence number.
func (j *job) nextEvent(body frames.Message) event {
	// envelopeBytes is an upper estimate of what signing adds to a message.
	const envelopeBytes = 400
	j.seq++
	e := event{body: body, seq: j.seq}
	switch m := body.(type) {
	case *agentv1.CommandProgress:
		e.kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_PROGRESS, j.id, j.seq
	case *agentv1.CommandLog:
		e.kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_LOG, j.id, j.seq
	case *agentv1.CommandResult:
		e.kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_RESULT, j.id, j.seq
	case *agentv1.CommandError:
		e.kind, m.JobId, m.Seq = agentv1.EventType_COMMAND_ERROR, j.id, j.seq
	}
	e.size = proto.Size(body) + envelopeBytes
	return e
}

func (e event) stored() journal.Event {
	data, _ := proto.Marshal(e.body) // its strings are valid UTF-8, so it cannot fail
	return journal.Event{Type: e.kind, Seq: e.seq, Message: data}
}

// decodeEvent decodes an event of the journal.
func decodeEvent(e journal.Event) (frames.Message, error) {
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
	return body, proto.Unmarshal(e.Message, body)
}
