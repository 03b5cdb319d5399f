package issuer

import (
	"context"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Prune drops a partition's tokens that have been of no use since before a time.
// It also forgets that it reported an agent before then, so one that is still
// knocking is reported again.
func (s *Service) Prune(ctx context.Context, p store.Partition, before time.Time) error {
	err := store.Prune(ctx, s.store, p, tokenRecords, func(r store.Record) (bool, error) {
		record := new(recordv1.Token)
		if genuine := macrecord.Decode(s.keys, r.Key, r.Value, record) == nil; !genuine || !s.obsolete(record.GetToken(), before) {
			return false, nil
		}
		// The token goes last, since it is how the rest is found after a crash.
		token := record.GetToken()
		for _, prefix := range []string{reservationsOf(token.GetId()), indexKey(token)} {
			if err := store.Prune(ctx, s.store, p, prefix, func(store.Record) (bool, error) { return true, nil }); err != nil {
				return false, err
			}
		}
		return true, nil
	})
	if err != nil {
		return err
	}
	return store.Prune(ctx, s.store, p, unrecognisedRecords, func(r store.Record) (bool, error) {
		told := new(timestamppb.Timestamp)
		recent := store.Decode(r, told) == nil && !told.AsTime().Before(before)
		return !recent, nil
	})
}

// obsolete reports whether a token has let nobody in since before a time, and never will.
func (s *Service) obsolete(token *apiv1.Token, before time.Time) bool {
	end := token.GetExpiresAt().AsTime()
	switch {
	case isRevoked(token):
	case protocolOf(token) != fleet.Native && token.GetBound() > 0:
		return false // its guests send it with every request
	case token.GetBound() >= token.GetUses():
		end = token.GetCreatedAt().AsTime()
	case token.GetBound() < token.GetReserved():
		// The holder may ask for its first certificate again, and then let that expire.
		end = end.Add(EnrolmentCertificate + s.recoveryWindow).Add(EnrolmentCertificate + s.recoveryWindow)
	}
	return end.Before(before)
}
