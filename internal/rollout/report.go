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

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/redact"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Status is how far an agent has come with an item.
type Status int32

// The statuses. They are stored by number.
const (
	Applying Status = iota
	Applied
	Failed
)

// ItemStatus is an item that an agent has, or tried last.
type ItemStatus struct {
	Kind    Kind
	Name    string
	Tag     Tag
	Status  Status
	Message string
}

// Health is an agent's word on itself. One that gives none counts as healthy.
type Health struct {
	Healthy bool
	Message string
}

// Report is what an agent has said. A field that is nil changes nothing.
type Report struct {
	// Holdings replaces all that is recorded for the Kinds.
	Kinds    []Kind
	Holdings []ItemStatus
	Health   *Health
	// Effective is the configuration that the agent runs with, by file name.
	Effective map[string][]byte
}

// Report records what an agent has said, cut to the limits. It writes only changes.
func (s *Service) Report(ctx context.Context, server fleet.Server, r Report) error {
	_, err := s.ReportAndRead(ctx, server, r)
	return err
}

// ReportAndRead is Report and then Holdings, with one read of the store.
func (s *Service) ReportAndRead(ctx context.Context, server fleet.Server, r Report) ([]ItemStatus, error) {
	effective, err := encodeEffective(r.Effective)
	if err != nil {
		return nil, err
	}
	var st *recordv1.Standing
	err = store.Update(ctx, s.Store, server.Partition(), func(tx *store.Txn) error {
		now := timestamppb.Now()
		st = new(recordv1.Standing)
		if _, err := macrecord.Load(ctx, s.Keys, tx, standingKey(server), st); err != nil {
			return err
		}
		before := proto.CloneOf(st)
		for _, h := range replaceHoldings(st, r, now) {
			if eventType := map[Status]string{Applied: audit.ItemApplied, Failed: audit.ItemFailed}[Status(h.GetStatus())]; eventType != "" {
				audit.Append(tx, &apiv1.Event{
					Type: eventType, TenantId: server.TenantID, ServerId: server.ID, Actor: audit.ByGateway,
					Details: map[string]string{"kind": h.GetKind(), "path": h.GetName()},
				})
			}
		}
		if r.Health != nil && r.Health.Healthy == st.GetUnhealthy() {
			if st.Unhealthy, st.HealthSince = !r.Health.Healthy, now; st.GetUnhealthy() {
				st.Complaint = reason(r.Health.Message)
			}
			if st.GetUnhealthy() && !slices.ContainsFunc(st.GetHoldings(), func(h *recordv1.Holding) bool { return Status(h.GetStatus()) == Applying }) {
				st.BrokeAt = now
			}
		}
		if digest := s.Keys.MAC("effective", effective); r.Effective != nil && !bytes.Equal(digest, st.GetEffectiveDigest()) {
			st.EffectiveDigest = digest
			tx.Put(effectiveKey(server), s.Keys.Encrypt(effective, []byte(effectiveKey(server))))
		}
		if proto.Equal(before, st) {
			return nil
		}
		tx.AfterCommit(func() { s.Store.Publish(store.PartitionOf(server.TenantID), store.Hint{Topic: topic}) })
		return macrecord.Save(s.Keys, tx, standingKey(server), st)
	})
	return holdingsOf(st), err
}

// replaceHoldings returns the holdings that are new.
func replaceHoldings(st *recordv1.Standing, r Report, now *timestamppb.Timestamp) (changed []*recordv1.Holding) {
	old, next := map[slot]*recordv1.Holding{}, map[slot]*recordv1.Holding{}
	for _, h := range st.GetHoldings() {
		at := slotOf(Kind(h.GetKind()), h.GetName())
		if old[at] = h; !slices.Contains(r.Kinds, at.kind) {
			next[at] = h
		}
	}
	for _, h := range r.Holdings {
		name := clip(h.Name, wirelimit.NameBytes)
		at := slotOf(h.Kind, name)
		if next[at] != nil || len(next) == MaxItems || !slices.Contains(r.Kinds, h.Kind) {
			continue
		}
		if next[at] = old[at]; next[at] == nil || Tag(next[at].GetTag()) != h.Tag || Status(next[at].GetStatus()) != h.Status {
			next[at] = &recordv1.Holding{Kind: string(h.Kind), Name: name, Tag: int64(h.Tag), Status: int32(h.Status), Message: reason(h.Message), Since: now}
			changed = append(changed, next[at])
		}
	}
	if len(changed) > 0 || len(next) != len(old) {
		st.HoldingsSince, st.Holdings = now, slices.SortedFunc(maps.Values(next), func(a, b *recordv1.Holding) int {
			return cmp.Or(cmp.Compare(a.GetKind(), b.GetKind()), cmp.Compare(a.GetName(), b.GetName()))
		})
	}
	return changed
}

func clip(text string, size int) string { return strings.ToValidUTF8(text[:min(len(text), size)], "") }

// reason is an agent's message as viewers may see it. It often quotes a configuration.
func reason(message string) string {
	return clip(redact.Text(clip(message, wirelimit.MessageBytes)), wirelimit.RolloutReasonBytes)
}

func encodeEffective(files map[string][]byte) ([]byte, error) {
	kept, room := map[string]string{}, EffectiveBytes
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if room <= 0 || len(kept) == MaxItems {
			break
		}
		text := clip(string(files[name]), room)
		kept[clip(name, wirelimit.NameBytes)], room = text, room-len(text)
	}
	return proto.MarshalOptions{Deterministic: true}.Marshal(&recordv1.Effective{Files: kept})
}

// ItemStatuses returns what was reported last for a server.
func (s *Service) ItemStatuses(ctx context.Context, server fleet.Server) ([]ItemStatus, error) {
	standings, err := s.standings(ctx, server.TenantID, []string{server.ID})
	return holdingsOf(standings[server.ID]), err
}

// holdingsOf is never nil.
func holdingsOf(st *recordv1.Standing) []ItemStatus {
	holdings := make([]ItemStatus, 0, len(st.GetHoldings()))
	for _, h := range st.GetHoldings() {
		holdings = append(holdings, ItemStatus{Kind(h.GetKind()), h.GetName(), Tag(h.GetTag()), Status(h.GetStatus()), h.GetMessage()})
	}
	return holdings
}

// standings reads those that there are, by server ID.
func (s *Service) standings(ctx context.Context, tenant string, serverIDs []string) (map[string]*recordv1.Standing, error) {
	records, err := fleet.GetEach(ctx, s.Store, tenant, serverIDs, standingKey)
	if err != nil {
		return nil, err
	}
	standings := make(map[string]*recordv1.Standing, len(records))
	for id, record := range records {
		standings[id] = new(recordv1.Standing)
		if err := macrecord.Decode(s.Keys, record.Key, record.Value, standings[id]); err != nil {
			return nil, err
		}
	}
	return standings, nil
}

func holdingAt(st *recordv1.Standing, at slot) *recordv1.Holding {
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
	if record.Value, err = s.Keys.Decrypt(record.Value, []byte(record.Key)); err == nil {
		err = store.Decode(record, effective)
	}
	return effective.GetFiles(), err
}
