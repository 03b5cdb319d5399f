package rollout

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/redact"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Status is how far an agent has come with an item.
type Status int32

// The statuses. They are stored by number.
const (
	Applying Status = iota
	Applied
	Failed
)

// ItemStatus describes an item that an agent has, or that it tried last.
type ItemStatus struct {
	Kind    Kind
	Name    string
	Tag     Tag
	Status  Status
	Message string
}

// Health is what an agent says of its own health. An agent that says nothing counts as healthy.
type Health struct {
	Healthy bool
	Message string
}

// Report is what an agent has said. A field that is nil changes nothing.
type Report struct {
	// Statuses replaces all item statuses that are recorded for the Kinds.
	Kinds    []Kind
	Statuses []ItemStatus
	// Uncertain says, for the kinds that it names, whether the agent may have an item that its statuses do not
	// describe. That is so from before the agent is sent something until it answers, and while it keeps
	// something that is no longer desired. Such an agent does not count as restored after a rollback.
	Uncertain map[Kind]bool
	// KeptBinary is the digest of the binary that makes the kind YakAgent uncertain, if that is known.
	// It counts only if Uncertain names that kind.
	KeptBinary string
	Health     *Health
	// Effective is the configuration that the agent runs with, by file name.
	Effective map[string][]byte
	// Claim is the connection that brought the report, if one did. The report is stored only while the
	// claim is current, and is charged to the agent's budget.
	Claim *fleet.Claim
}

// Report records what an agent has said, cut to the limits. It writes only changes.
func (s *Service) Report(ctx context.Context, server fleet.Server, r Report) error {
	effective, err := encodeEffective(r.Effective)
	if err != nil {
		return err
	}
	target := s.Store
	if r.Claim != nil {
		target = r.Claim.Store()
	}
	return store.Update(ctx, target, server.Partition(), func(tx *store.Txn) error {
		now := timestamppb.Now()
		st := new(recordv1.Standing)
		if _, err := macrecord.Load(ctx, s.Keys, tx, agentStatusKey(server), st); err != nil {
			return err
		}
		before := proto.CloneOf(st)
		if err := s.logStatuses(ctx, tx, server, replaceItemStatuses(st, r, now)); err != nil {
			return err
		}
		updateUncertain(st, r)
		updateHealth(st, r.Health, now)
		if digest := s.Keys.MAC("effective", effective); r.Effective != nil && !bytes.Equal(digest, st.GetEffectiveDigest()) {
			st.EffectiveDigest = digest
			tx.Put(effectiveKey(server), s.Keys.Encrypt(effective, []byte(effectiveKey(server))))
		}
		if proto.Equal(before, st) {
			return nil
		}
		tx.AfterCommit(func() { s.Store.Publish(store.PartitionOf(server.TenantID), store.Hint{Topic: topic}) })
		return macrecord.Save(s.Keys, tx, agentStatusKey(server), st)
	})
}

func updateUncertain(st *recordv1.Standing, r Report) {
	for kind, is := range r.Uncertain {
		if kind == YakAgent {
			st.KeptBinary = r.KeptBinary
		}
		switch i, was := slices.BinarySearch(st.GetUncertainKinds(), string(kind)); {
		case is && !was:
			st.UncertainKinds = slices.Insert(st.UncertainKinds, i, string(kind))
		case was && !is:
			st.UncertainKinds = slices.Delete(st.UncertainKinds, i, i+1)
		}
	}
}

// updateHealth records a change of health, if there is one.
func updateHealth(st *recordv1.Standing, health *Health, now *timestamppb.Timestamp) {
	if health == nil || health.Healthy != st.GetUnhealthy() {
		return
	}
	st.Unhealthy = !health.Healthy
	st.HealthSince = now
	if health.Healthy {
		return
	}
	st.Complaint = safeMessage(health.Message)
	if !slices.ContainsFunc(st.GetHoldings(), func(h *recordv1.Holding) bool { return Status(h.GetStatus()) == Applying }) {
		st.BrokeAt = now
	}
}

// replaceItemStatuses applies a report's item statuses to st, and returns those that have changed.
func replaceItemStatuses(st *recordv1.Standing, r Report, now *timestamppb.Timestamp) (changed []*recordv1.Holding) {
	old, next := map[slot]*recordv1.Holding{}, map[slot]*recordv1.Holding{}
	for _, h := range st.GetHoldings() {
		at := slotOf(Kind(h.GetKind()), h.GetName())
		old[at] = h
		if !slices.Contains(r.Kinds, at.kind) {
			next[at] = h
		}
	}
	for _, h := range r.Statuses {
		name := clip(h.Name, wirelimit.NameBytes)
		at := slotOf(h.Kind, name)
		if next[at] != nil || len(next) == MaxItems || !slices.Contains(r.Kinds, h.Kind) {
			continue
		}
		next[at] = old[at]
		if next[at] == nil || Tag(next[at].GetTag()) != h.Tag || Status(next[at].GetStatus()) != h.Status {
			next[at] = &recordv1.Holding{
				Kind: string(h.Kind), Name: name, Tag: int64(h.Tag),
				Status: int32(h.Status), Message: safeMessage(h.Message), Since: now,
			}
			changed = append(changed, next[at])
		}
	}
	if len(changed) > 0 || len(next) != len(old) {
		st.HoldingsSince = now
		st.Holdings = slices.SortedFunc(maps.Values(next), func(a, b *recordv1.Holding) int {
			return cmp.Or(cmp.Compare(a.GetKind(), b.GetKind()), cmp.Compare(a.GetName(), b.GetName()))
		})
	}
	return changed
}

func clip(text string, size int) string { return strings.ToValidUTF8(text[:min(len(text), size)], "") }

// safeMessage shortens an agent's message and hides its secrets. Such a message often quotes a
// configuration, and viewers can read it.
func safeMessage(message string) string {
	return clip(redact.Text(clip(message, wirelimit.MessageBytes)), wirelimit.RolloutReasonBytes)
}

func encodeEffective(files map[string][]byte) ([]byte, error) {
	kept, room := map[string]string{}, EffectiveBytes
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if room <= 0 || len(kept) == MaxItems {
			break
		}
		text := clip(string(files[name]), room)
		kept[clip(name, wirelimit.NameBytes)] = text
		room -= len(text)
	}
	return proto.MarshalOptions{Deterministic: true}.Marshal(&recordv1.Effective{Files: kept})
}

// ItemStatuses returns what was reported last for a server.
func (s *Service) ItemStatuses(ctx context.Context, server fleet.Server) ([]ItemStatus, error) {
	stored, err := s.agentStatuses(ctx, server.TenantID, []string{server.ID})
	holdings := stored[server.ID].GetHoldings()
	statuses := make([]ItemStatus, 0, len(holdings))
	for _, h := range holdings {
		statuses = append(statuses, ItemStatus{Kind(h.GetKind()), h.GetName(), Tag(h.GetTag()), Status(h.GetStatus()), h.GetMessage()})
	}
	return statuses, err
}

// agentStatuses reads what each server has reported, by server ID. It leaves out servers with no report.
func (s *Service) agentStatuses(
	ctx context.Context, tenant string, serverIDs []string,
) (map[string]*recordv1.Standing, error) {
	records, err := fleet.GetEach(ctx, s.Store, tenant, serverIDs, agentStatusKey)
	if err != nil {
		return nil, err
	}
	statuses := make(map[string]*recordv1.Standing, len(records))
	for id, record := range records {
		statuses[id] = new(recordv1.Standing)
		if err := macrecord.Decode(s.Keys, record.Key, record.Value, statuses[id]); err != nil {
			return nil, err
		}
	}
	return statuses, nil
}

func itemStatusAt(st *recordv1.Standing, at slot) *recordv1.Holding {
	for _, h := range st.GetHoldings() {
		if slotOf(Kind(h.GetKind()), h.GetName()) == at {
			return h
		}
	}
	return nil
}

func (s *Service) effective(ctx context.Context, server fleet.Server) (map[string]string, error) {
	records, err := s.Store.Get(ctx, server.Partition(), effectiveKey(server))
	if err != nil || records[0].Version == 0 {
		return nil, err
	}
	record, effective := records[0], new(recordv1.Effective)
	record.Value, err = s.Keys.Decrypt(record.Value, []byte(record.Key))
	if err == nil {
		err = store.Decode(record, effective)
	}
	return effective.GetFiles(), err
}
