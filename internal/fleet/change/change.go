// Package change writes the details of AGENT_STATE_CHANGED, which say what changed, and from what to what.
//
// For each thing that changed, the detail KEY has its new value and previous_KEY its old one. The detail
// "changes" lists the kinds of thing, and "summary" says the same for a person.
package change

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Set is the changes of one event.
type Set struct {
	details map[string]string
	// kinds and parts become the details "changes" and "summary". They leave out routine changes.
	kinds, parts []string
	// items counts the facts, sites, certificates and datastores that have changed.
	items int
}

// Routine reports whether nothing has changed that an operator would act on.
func (s *Set) Routine() bool { return len(s.kinds) == 0 }

// Details returns the event's details.
func (s *Set) Details() map[string]string {
	details := maps.Clone(s.details)
	details["changes"] = strings.Join(s.kinds, ",")
	details["summary"] = strings.Join(s.parts[:min(len(s.parts), SummaryParts)], "; ")
	if more := len(s.parts) - SummaryParts; more > 0 {
		details["summary"] += fmt.Sprintf("; and %d more", more)
	}
	if s.items > ChangedItems {
		details["omitted"] = strconv.Itoa(s.items - ChangedItems)
	}
	if s.Routine() {
		details["routine"] = "true"
		details["summary"] = "a routine report, with nothing to act on"
	}
	return details
}

func (s *Set) note(kind, part string) {
	if !slices.Contains(s.kinds, kind) {
		s.kinds = append(s.kinds, kind)
	}
	s.parts = append(s.parts, part)
}

func (s *Set) pair(key, before, after string) {
	s.details[key], s.details["previous_"+key] = after, before
}

// value notes a single value, if it has changed.
func (s *Set) value(key, before, after string) {
	if before != after {
		s.pair(key, before, after)
		s.note(key, sentence(strings.ReplaceAll(key, "_", " "), before, after))
	}
}

// sentence describes one change. An empty value stands for a thing that does not exist.
func sentence(what, before, after string) string {
	switch {
	case before == "":
		return fmt.Sprintf("%s is new: %s", what, after)
	case after == "":
		return what + " is gone"
	}
	return fmt.Sprintf("%s went from %s to %s", what, before, after)
}

func cut(text string) string {
	if short := fmt.Sprintf("%.*s", ChangeTextLength, text); len(short) < len(text) {
		return short + "…"
	}
	return text
}

// keysOfBoth returns the keys that either map has, sorted.
func keysOfBoth[V any](a, b map[string]V) []string {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(a)), maps.Keys(b))
	slices.Sort(keys)
	return slices.Compact(keys)
}

// Word returns the state of an agent or a service for a person, such as "online" or "stopped".
func Word(state interface {
	fmt.Stringer
	protoreflect.Enum
}) string {
	if state.Number() == 0 {
		return "unknown"
	}
	name := state.String()
	return strings.ToLower(name[strings.LastIndexByte(name, '_')+1:])
}

// OfState describes a change of the agent's own state. reason may be empty.
func OfState(before, after apiv1.AgentState, reason string) *Set {
	s := &Set{details: map[string]string{"previous": before.String()}}
	s.pair("state", before.String(), after.String())
	part := sentence("the agent", Word(before), Word(after))
	if reason != "" {
		s.details["reason"] = reason
		part += ": " + reason
	}
	s.note("state", part)
	return s
}

// Status is what a heartbeat says of an agent, apart from its load.
type Status struct {
	Version  string
	Services map[string]agentv1.ServiceState
}

// OfStatus describes a change of the agent's version or of its services. A service that is not reported
// counts as absent, unless no service is.
func OfStatus(before, after Status) *Set {
	s := &Set{details: map[string]string{"changed": "services"}}
	s.value("agent_version", before.Version, after.Version)
	for _, name := range keysOfBoth(before.Services, after.Services) {
		from, to := before.stateOf(name), after.stateOf(name)
		if from == to {
			continue
		}
		s.pair("service."+name, from.String(), to.String())
		// A change between absent and unknown is routine: only the agent's report has changed, not the host.
		const absent, unknown = agentv1.ServiceState_SERVICE_STATE_ABSENT, agentv1.ServiceState_SERVICE_STATE_UNSPECIFIED
		if from == absent && to == unknown || from == unknown && to == absent {
			continue
		}
		s.note("services", sentence(name, Word(from), Word(to)))
	}
	return s
}

func (s Status) stateOf(service string) agentv1.ServiceState {
	state, reported := s.Services[service]
	if !reported && len(s.Services) > 0 {
		return agentv1.ServiceState_SERVICE_STATE_ABSENT
	}
	return state
}
