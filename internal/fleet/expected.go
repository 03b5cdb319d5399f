package fleet

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// An expected server has not enrolled yet, but a token names its ID and jobs have been enqueued for it. Its record is a
// recordv1.Agent with no agent ID, and with the token's labels, which decide who may see those jobs. The job engine
// writes the record, and the enrolment deletes it. It is in no list of agents.
const expectedPrefix = "expected/"

// ExpectedKey returns the key of the server's record while it is expected.
func (s Server) ExpectedKey() string { return expectedPrefix + s.String() }

// TokensPrefix begins the keys of the index of the tokens that name the server's ID. Package issuer writes that index,
// in the tenant's partition.
func (s Server) TokensPrefix() string { return "enrollment/tokens-for/" + s.String() + "/" }

// Prospect is what the tokens that name a server's ID say about its enrolment.
type Prospect struct {
	// TokenID and Labels are those of the newest token that can enrol the server, or else of the newest one.
	TokenID string
	Labels  map[string]string
	// Until is when that token expires. It may be in the past while Ended is nil, if a host has
	// reserved the token but not connected yet.
	Until time.Time
	// Ended is nil if the server can still enrol. Otherwise it says why it cannot.
	Ended *fault.Error
}

// NewExpected returns the record of an expected server.
func NewExpected(server Server, labels map[string]string) *recordv1.Agent {
	return &recordv1.Agent{Agent: &apiv1.Agent{
		TenantId: server.TenantID, ServerId: server.ID, Name: "the server " + server.ID, Protocol: Native, Labels: labels,
	}}
}

// IsExpected reports whether a record describes a server that has not enrolled.
func IsExpected(a *apiv1.Agent) bool { return a != nil && a.GetAgentId() == "" }

// Matches reports whether a key's selector reaches an agent or an expected server. An expected server has reported no
// facts, so a term about one never holds for it, not even a negated term.
func Matches(s selector.Selector, a *apiv1.Agent) bool {
	reported := func(key string) bool { return strings.HasPrefix(key, selector.FactPrefix) && key != ProtocolLabel }
	if IsExpected(a) && slices.ContainsFunc(s.Keys(), reported) {
		return false
	}
	return s.Matches(Labels(a))
}

// LabelsHash is equal for equal sets of labels.
func LabelsHash(labels map[string]string) []byte {
	hash := sha256.New()
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		fmt.Fprintf(hash, "%q=%q", key, labels[key])
	}
	return hash.Sum(nil)
}

// RecordEvenExpected is Record that also finds an expected server.
func (d *Directory) RecordEvenExpected(ctx context.Context, tenantID, serverID string) (*recordv1.Agent, error) {
	server := Server{tenantID, serverID}
	// One read takes both, so that an enrolment in between cannot hide both.
	stored, err := d.store.Get(ctx, server.Partition(), server.Key(), server.ExpectedKey())
	if err != nil {
		return nil, err
	}
	for _, found := range stored {
		if found.Version != 0 {
			r := new(recordv1.Agent)
			return r, store.Decode(found, r)
		}
	}
	return nil, NoSuchAgent(serverID)
}

// RecordsEvenExpected is Records that also finds expected servers.
func (d *Directory) RecordsEvenExpected(
	ctx context.Context, tenantID string, serverIDs []string,
) (map[string]*recordv1.Agent, error) {
	agents, err := d.Records(ctx, tenantID, serverIDs)
	if err != nil {
		return nil, err
	}
	missing := slices.DeleteFunc(slices.Clone(serverIDs), func(id string) bool { return agents[id] != nil })
	if len(missing) == 0 {
		return agents, nil
	}
	expected, err := GetEach(ctx, d.store, tenantID, missing, Server.ExpectedKey)
	if err != nil {
		return nil, err
	}
	for id, stored := range expected {
		agents[id] = new(recordv1.Agent)
		if err := store.Decode(stored, agents[id]); err != nil {
			return nil, err
		}
	}
	return agents, nil
}

// checkNotPromised refuses a name that a token gives to a server as its ID. A host chooses its own name, and must not
// get the calls that are meant for that server.
func (d *Directory) checkNotPromised(ctx context.Context, name string, named *apiv1.Agent) error {
	id, notID := uuid.Parse(name)
	if notID != nil || id.String() == named.GetAgentId() {
		return nil //nolint:nilerr // such a name cannot be a server's ID
	}
	first := store.Range{Prefix: Server{named.GetTenantId(), id.String()}.TokensPrefix(), Limit: 1}
	tokens, err := d.store.Scan(ctx, store.PartitionOf(named.GetTenantId()), first)
	if len(tokens) > 0 {
		return NoSuchAgent(name)
	}
	return err
}

// endExpectation deletes the record of an expected server that is enrolling. The agent's record notes its labels, so
// that the waiting jobs can be checked against them even after an operator has changed them.
func (e *edit) endExpectation(ctx context.Context) error {
	_, expected, err := e.tx.Get(ctx, e.server.ExpectedKey())
	if expected {
		e.tx.Delete(e.server.ExpectedKey())
		e.EnrolmentLabelsHash = LabelsHash(e.GetAgent().GetLabels())
	}
	return err
}
