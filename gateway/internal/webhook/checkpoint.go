package webhook

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"maps"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// progress is a cursor up to which a webhook has nothing left to deliver, and about when the events at
// that cursor happened.
type progress struct {
	cursor string
	time   time.Time
}

func progressOf(record *recordv1.Webhook) progress {
	return progress{record.GetWebhook().GetCursor(), record.GetCursorTime().AsTime()}
}

// checkpointID names a webhook together with the cursor in its stored record. When a delivery stores
// another cursor in the record, the checkpoint's older entry no longer applies.
type checkpointID uint64

func checkpointIDOf(stored *recordv1.Webhook) checkpointID {
	sum := sha256.Sum256([]byte(stored.GetWebhook().GetId() + " " + stored.GetWebhook().GetCursor()))
	return checkpointID(binary.BigEndian.Uint64(sum[:]))
}

// checkpoint is the progress that a partition's webhooks have made since their own records were written.
// Without it, either each idle webhook would commit its cursor as other tenants' events go by, or
// retention would pass the stored cursor, and a restart would report events as lost.
type checkpoint map[checkpointID]progress

// apply moves the cursor of a record, as it was read from the store, to where the checkpoint has it.
func (c checkpoint) apply(stored *recordv1.Webhook) {
	if reached, ok := c[checkpointIDOf(stored)]; ok {
		stored.Webhook.Cursor = reached.cursor
		stored.CursorTime = timestamppb.New(reached.time)
	}
}

// readCheckpoint treats a damaged or forged checkpoint as empty. The webhooks then continue from the
// cursors in their own records, which skips no event, and the next checkpoint replaces the bad one.
func (s *Service) readCheckpoint(ctx context.Context, p store.Partition) (checkpoint, error) {
	c := checkpoint{}
	record := new(recordv1.WebhookCheckpoint)
	_, err := macrecord.Read(ctx, s.config.Keys, s.config.Store, p, checkpointKey, record)
	if errors.Is(err, store.ErrDamaged) || fault.Is(err, fault.InvalidSignature) || record.GetFormat() > format {
		return c, nil
	}
	for _, group := range record.GetGroups() {
		for _, id := range group.GetWebhooks() {
			c[checkpointID(id)] = progress{group.GetCursor(), group.GetCursorTime().AsTime()}
		}
	}
	return c, err
}

// writeCheckpoint replaces a partition's checkpoint, unless the stored one has the same cursors. It is safe
// to replace what another gateway has stored, because no cursor ever passes an event that was not delivered.
func (s *Service) writeCheckpoint(ctx context.Context, p store.Partition, c checkpoint) error {
	stored, err := s.readCheckpoint(ctx, p)
	if err != nil || maps.EqualFunc(c, stored, func(a, b progress) bool { return a.cursor == b.cursor }) {
		return err
	}
	record := &recordv1.WebhookCheckpoint{Format: format}
	groups := map[string]*recordv1.WebhookCheckpoint_Group{}
	for id, reached := range c {
		group := groups[reached.cursor]
		if group == nil {
			group = &recordv1.WebhookCheckpoint_Group{Cursor: reached.cursor}
			groups[reached.cursor] = group
			record.Groups = append(record.Groups, group)
		}
		if group.CursorTime == nil || reached.time.Before(group.CursorTime.AsTime()) {
			group.CursorTime = timestamppb.New(reached.time)
		}
		group.Webhooks = append(group.Webhooks, uint64(id))
	}
	return store.Update(ctx, s.config.Store, p, func(tx *store.Txn) error {
		return macrecord.Save(s.config.Keys, tx, checkpointKey, record)
	})
}
