package opamp

import (
	"bytes"
	"cmp"
	"context"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/enrollment/issuer/external"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The keys of an agent's components and custom messages, in its server's partition.
func componentsKey(id fleet.Server) string { return "opamp/components/" + id.String() }
func inboxKey(id fleet.Server) string      { return "opamp/inbox/" + id.String() }

// record is a stored agent, with its report decoded.
type record struct {
	*external.Agent
	state *protobufs.AgentToServer
}

func (r *record) can(capability protobufs.AgentCapabilities) bool {
	return r.state.GetCapabilities()&uint64(capability) != 0
}

// update runs fn on an agent's record, and writes it only if fn changed it.
func (s *Server) update(ctx context.Context, id fleet.Server, fn func(*store.Txn, *record) error) (*record, error) {
	return updateRecord(ctx, s.enrollment, id, fn)
}

// updateClaimed is update on the agent's behalf. The write needs the session's claim, and is charged to the agent.
func (s *session) updateClaimed(ctx context.Context, fn func(*store.Txn, *record) error) (*record, error) {
	claimed := *s.enrollment
	claimed.Store = s.claim.Store()
	return updateRecord(ctx, &claimed, s.id, fn)
}

func updateRecord(
	ctx context.Context, records *external.Service, id fleet.Server, fn func(*store.Txn, *record) error,
) (r *record, err error) {
	err = records.Update(ctx, id, func(tx *store.Txn, a *external.Agent) error {
		r = &record{a, new(protobufs.AgentToServer)}
		if err := proto.Unmarshal(r.GetReported(), r.state); err != nil {
			return err
		}
		return fn(tx, r)
	})
	return r, err
}

// Prune drops what a partition holds of the agents that the fleet has dropped.
func (s *Server) Prune(ctx context.Context, p store.Partition) error {
	return s.enrollment.Prune(ctx, p, func(tx *store.Txn, id fleet.Server) {
		tx.Delete(componentsKey(id))
		tx.Delete(inboxKey(id))
	})
}

// isStart reports whether a message is the first of a process. The empty poll that the specification describes also has
// the sequence number 0, but it has no description.
func isStart(m *protobufs.AgentToServer) bool {
	return m.GetSequenceNum() == 0 && m.GetAgentDescription() != nil
}

// merge replaces the parts of the state that a message has, and keeps the parts that the message leaves out.
func (r *record) merge(m *protobufs.AgentToServer) (err error) {
	dropProofs(m.GetPackageStatuses())
	old := r.state
	if isStart(m) {
		old = nil
	}
	r.state = &protobufs.AgentToServer{
		Capabilities:             cmp.Or(m.GetCapabilities(), old.GetCapabilities()),
		AgentDescription:         cmp.Or(m.GetAgentDescription(), old.GetAgentDescription()),
		Health:                   cmp.Or(m.GetHealth(), old.GetHealth()),
		RemoteConfigStatus:       cmp.Or(m.GetRemoteConfigStatus(), old.GetRemoteConfigStatus()),
		PackageStatuses:          cmp.Or(m.GetPackageStatuses(), old.GetPackageStatuses()),
		CustomCapabilities:       cmp.Or(m.GetCustomCapabilities(), old.GetCustomCapabilities()),
		ConnectionSettingsStatus: cmp.Or(m.GetConnectionSettingsStatus(), old.GetConnectionSettingsStatus()),
	}
	r.Reported, err = proto.MarshalOptions{Deterministic: true}.Marshal(r.state)
	if size := len(r.GetReported()); err == nil && size > OpAMPStateBytes {
		return fault.New(fault.InvalidArgs, "the description, health and statuses have %d bytes together, and the limit is %d",
			size, OpAMPStateBytes)
	}
	r.StartedAt = cmp.Or(m.GetHealth().GetStartTimeUnixNano(), r.GetStartedAt())
	return err
}

// storeComponents stores a new list of components. If the message has only the hash of a new list, it reports that the
// agent should be asked for the list.
func (s *session) storeComponents(tx *store.Txn, r *record, c *protobufs.AvailableComponents) (ask bool) {
	switch {
	case c == nil || bytes.Equal(c.GetHash(), r.GetComponentsHash()):
	case len(c.GetComponents()) > 0:
		r.ComponentsHash = c.GetHash()
		tx.Save(componentsKey(s.id), c)
	case s.delivery.Uncertain || !bytes.Equal(c.GetHash(), r.GetComponentsAsked()):
		r.ComponentsAsked = c.GetHash()
		return true
	}
	return false
}

func (s *Server) loadInbox(ctx context.Context, tx *store.Txn, id fleet.Server) (*recordv1.OpampInbox, error) {
	inbox := new(recordv1.OpampInbox)
	encrypted, found, err := tx.Get(ctx, inboxKey(id))
	if err != nil || !found {
		return inbox, err
	}
	plain, err := s.Keys.Decrypt(encrypted, []byte(inboxKey(id)))
	return inbox, cmp.Or(err, proto.Unmarshal(plain, inbox))
}

func (s *session) storeCustomMessage(ctx context.Context, tx *store.Txn, m *protobufs.CustomMessage) error {
	if m == nil {
		return nil
	}
	inbox, err := s.loadInbox(ctx, tx, s.id)
	if err != nil {
		return err
	}
	inbox.Messages = append(inbox.Messages, &apiv1.CustomMessage{
		Capability: m.GetCapability(), Type: m.GetType(), Data: m.GetData(), ReceivedAt: timestamppb.Now(),
	})
	inbox.Messages = inbox.Messages[max(len(inbox.Messages)-OpAMPCustomMessages, 0):]
	plain, err := proto.Marshal(inbox)
	tx.Put(inboxKey(s.id), s.Keys.Encrypt(plain, []byte(inboxKey(s.id))))
	return err
}
