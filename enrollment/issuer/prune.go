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

// Prune drops a partition's tokens that have been unusable since before a time. It also forgets the unrecognised agents
// that were reported before then, so an agent that still tries to connect is reported again.
func (s *Service) Prune(ctx context.Context, p store.Partition, before time.Time) error {
	err := store.Prune(ctx, s.store, p, tokenRecords, func(r store.Record) (bool, error) {
		record := new(recordv1.Token)
		genuine := macrecord.Decode(s.keys, r.Key, r.Value, record) == nil
		if !genuine || !s.obsolete(record.GetToken(), before) {
			return false, nil
		}
		// The token is deleted last, because after a crash it is the only way to find its other keys.
		token := record.GetToken()
		for _, prefix := range append(indexKeys(token), reservationsOf(token.GetId())) {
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
		reportedAt := new(timestamppb.Timestamp)
		recent := store.Decode(r, reportedAt) == nil && !reportedAt.AsTime().Before(before)
		return !recent, nil
	})
}

// obsolete reports whether a token has been unusable since before a time, and always will be.
func (s *Service) obsolete(token *apiv1.Token, before time.Time) bool {
	end := token.GetExpiresAt().AsTime()
	switch {
	case isRevoked(token):
	case protocolOf(token) != fleet.Native && token.GetBound() > 0:
		return false // its external agents send it with every request
	case token.GetBound() >= token.GetUses():
		end = token.GetCreatedAt().AsTime()
	case token.GetBound() < token.GetReserved():
		// The holder may ask for its first certificate again, and then let that expire.
		end = end.Add(EnrolmentCertificate + s.recoveryWindow).Add(EnrolmentCertificate + s.recoveryWindow)
	}
	return end.Before(before)
}
