package summary

import (
	"cmp"
	"slices"
	"unique"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The fields that a roster needs: of recordv1.Agent, of apiv1.Agent, and of a map's entry.
const (
	agentField, decommissionedField       = 1, 10
	nameField, stateField, connectedField = 3, 4, 5
	labelField, factField, protocolField  = 6, 13, 26
	keyField                              = 1
)

// skimmer reads members from records. Decoding them whole would take most of the
// time of the first look at a large fleet. It knows the labels that it has met by
// their bytes, tag included, since most agents share theirs.
type skimmer map[string]unique.Handle[label]

// field is one field of a message. It has bytes, a number, or neither.
type field struct {
	id           protowire.Number
	whole, bytes []byte
	number       uint64
}

// eachField reports whether the message was well formed.
func eachField(message []byte, fn func(field)) bool {
	for len(message) > 0 {
		id, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return false
		}
		f := field{id: id, whole: message[:size]}
		switch _, _, tag := protowire.ConsumeTag(message); kind {
		case protowire.BytesType:
			f.bytes, _ = protowire.ConsumeBytes(message[tag:])
		case protowire.VarintType:
			f.number, _ = protowire.ConsumeVarint(message[tag:])
		}
		fn(f)
		message = message[size:]
	}
	return true
}

// member is nil for a decommissioned agent. Its labels are those that Labels gives.
func (s skimmer) member(record store.Record) (*member, error) {
	var (
		agent           []byte
		gone, connected bool
		state           apiv1.AgentState
		protocol        string
		room            [32]unique.Handle[label]
	)
	sound := eachField(record.Value, func(f field) {
		switch f.id {
		case agentField:
			agent = f.bytes
		case decommissionedField:
			gone = f.number != 0
		}
	})
	m, labels := &member{id: fleet.ServerOfKey(record.Key).ID, version: record.Version}, room[:0]
	sound = sound && eachField(agent, func(f field) {
		switch f.id {
		case nameField:
			m.name = string(f.bytes)
		case stateField:
			state = apiv1.AgentState(f.number)
		case connectedField:
			connected = f.number != 0
		case protocolField:
			protocol = string(f.bytes)
		case labelField, factField:
			if l := s.label(f); l.Value().key != fleet.ProtocolLabel { // which no agent may claim
				labels = append(labels, l)
			}
		}
	})
	if !sound {
		return nil, fault.New(fault.Internal, "the stored record %q is damaged", record.Key)
	}
	if gone {
		return nil, nil
	}
	m.condition = conditionOf(state, connected)
	m.labels = slices.Clone(append(labels, unique.Make(label{fleet.ProtocolLabel, cmp.Or(protocol, fleet.Native)})))
	return m, nil
}

func (s skimmer) label(entry field) unique.Handle[label] {
	known, ok := s[string(entry.whole)]
	if ok {
		return known
	}
	var l label
	eachField(entry.bytes, func(f field) {
		if f.id == keyField {
			l.key = string(f.bytes)
		} else {
			l.value = string(f.bytes)
		}
	})
	if entry.id == factField {
		l.key = selector.FactPrefix + l.key
	}
	known = unique.Make(l)
	s[string(entry.whole)] = known
	return known
}
