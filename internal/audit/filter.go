package audit

import (
	"bytes"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Filter selects events of one tenant. Any other field that is empty selects all.
type Filter struct {
	TenantID string
	// Types may be in any letter case.
	Types           []string
	ServerID, JobID string
	// Actor is compared with each event's by IsActor.
	Actor string
	// ActorAgentID, if set, is the agent that Actor names. What that agent did is selected too.
	ActorAgentID string
	// Details is compared with each event's by HasDetails.
	Details map[string]string
	// Sees, if set, says whether the caller may see a server's events. Events of no server are then
	// hidden too. An error from Sees ends the read, so that no event is skipped.
	Sees func(serverID string) (bool, error)
	// Allow, if set, can reject an event that the other fields select.
	Allow func(*apiv1.Event) bool
}

func (f Filter) allows(e *apiv1.Event) (bool, error) {
	if f.Sees != nil {
		if e.GetServerId() == "" {
			return false, nil
		}
		if seen, err := f.Sees(e.GetServerId()); !seen || err != nil {
			return false, err
		}
	}
	return f.Allow == nil || f.Allow(e), nil
}

// ParseTypes returns event types as the log spells them, sorted and each once.
func ParseTypes(names []string) ([]string, error) {
	known := Types()
	var types []string
	for _, name := range names {
		spelt := strings.ToUpper(strings.TrimSpace(name))
		if !slices.Contains(known, spelt) {
			return nil, fault.Field("types", "%.64q is not a type of event in the log%s", name, fault.Suggest(spelt, known))
		}
		types = append(types, spelt)
	}
	slices.Sort(types)
	return slices.Compact(types), nil
}

// Match returns the decoded event if the filter selects it, and nil otherwise. Types must have been
// through ParseTypes. Bytes that do not decode match no tenant; verifying an export reports them.
func (f *Filter) Match(data []byte) *apiv1.Event {
	// Most events belong to somebody else, and a search for the IDs rejects them without decoding.
	if !bytes.Contains(data, []byte(f.TenantID)) ||
		!bytes.Contains(data, []byte(f.JobID)) ||
		!bytes.Contains(data, []byte(f.ServerID)) {
		return nil
	}
	e := new(apiv1.Event)
	if proto.Unmarshal(data, e) != nil || e.GetTenantId() != f.TenantID ||
		len(f.Types) > 0 && !slices.Contains(f.Types, e.GetType()) ||
		f.ServerID != "" && e.GetServerId() != f.ServerID ||
		f.JobID != "" && e.GetJobId() != f.JobID ||
		f.Actor != "" && !f.selectsActor(e.GetActor()) ||
		!HasDetails(e, f.Details) {
		return nil
	}
	return e
}

func (f Filter) selectsActor(actor string) bool {
	return IsActor(actor, f.Actor) || f.ActorAgentID != "" && actor == ByAgent(f.ActorAgentID)
}

// shortAgentActor is the length of an agent's actor as tables show it.
const shortAgentActor = len("agent:01234567")

// IsActor reports whether typed stands for an actor, in any letter case. It may be the whole actor. For
// an API key it may also be the key's name or its ID, or "key:NAME". For an agent it may be "agent:" and the
// first 8 or more characters of its ID.
func IsActor(actor, typed string) bool {
	if strings.EqualFold(actor, typed) {
		return true
	}
	if strings.HasPrefix(actor, ByAgent("")) {
		return len(typed) >= shortAgentActor && strings.HasPrefix(actor, strings.ToLower(typed))
	}
	key, isKey := strings.CutPrefix(actor, "key:")
	slash := strings.LastIndexByte(key, '/')
	if !isKey || slash < 0 {
		return false
	}
	name, id := key[:slash], key[slash+1:]
	return strings.EqualFold(typed, name) || strings.EqualFold(typed, id) || strings.EqualFold(typed, "key:"+name)
}

// HasDetails reports whether an event has all the wanted details. An empty value matches an absent detail.
func HasDetails(e *apiv1.Event, wanted map[string]string) bool {
	for key, value := range wanted {
		if e.GetDetails()[key] != value {
			return false
		}
	}
	return true
}

// tenantField is the number of an event's tenant ID.
var tenantField = new(apiv1.Event).ProtoReflect().Descriptor().Fields().ByName("tenant_id").Number()

// tenantOf returns the tenant ID of an encoded event, without decoding the other fields.
func tenantOf(data []byte) (tenantID []byte) {
	for len(data) > 0 {
		field, kind, size := protowire.ConsumeField(data)
		if size < 0 {
			return nil
		}
		if field == tenantField && kind == protowire.BytesType {
			_, _, tagSize := protowire.ConsumeTag(data)
			tenantID, _ = protowire.ConsumeBytes(data[tagSize:])
		}
		data = data[size:]
	}
	return tenantID
}

// TimeOf returns the time of an encoded event, or the Unix epoch if it has none.
func TimeOf(data []byte) time.Time {
	var e apiv1.Event
	_ = proto.Unmarshal(data, &e) // A damaged time only sorts oddly.
	return e.GetTime().AsTime()
}
