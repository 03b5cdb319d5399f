package issuer

import (
	"context"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Prospect says whether a token can still enrol a server under its ID.
func (s *Service) Prospect(ctx context.Context, server fleet.Server) (fleet.Prospect, error) {
	tokens, err := s.tokensFor(ctx, server)
	if err != nil {
		return fleet.Prospect{}, err
	}
	if len(tokens) == 0 {
		return fleet.Prospect{Ended: fault.New(fault.Cancelled, "no token can enrol the server any more")}, nil
	}
	for _, token := range tokens {
		if canEnrol(token) {
			return prospectOf(token), nil
		}
	}
	newest := tokens[0]
	prospect := prospectOf(newest)
	switch {
	case isRevoked(newest):
		prospect.Ended = fault.New(fault.Cancelled, "token %s was revoked before the server enrolled", newest.GetId())
	case isExpired(newest, 0):
		prospect.Ended = fault.New(fault.Expired, "token %s expired at %s, before the server enrolled",
			newest.GetId(), prospect.Until.Format(time.RFC3339))
	default:
		prospect.Ended = fault.New(fault.Cancelled, "token %s is used up", newest.GetId())
	}
	return prospect, nil
}

func prospectOf(token *apiv1.Token) fleet.Prospect {
	return fleet.Prospect{TokenID: token.GetId(), Labels: token.GetLabels(), Until: token.GetExpiresAt().AsTime()}
}

// tokensFor returns the latest tokens that name a server's ID, newest first.
func (s *Service) tokensFor(ctx context.Context, server fleet.Server) ([]*apiv1.Token, error) {
	partition := store.PartitionOf(server.TenantID)
	index, err := s.store.Scan(ctx, partition, store.Range{Prefix: server.TokensPrefix(), Reverse: true, Limit: ServerTokens})
	if err != nil || len(index) == 0 {
		return nil, err
	}
	stored, err := s.store.Get(ctx, partition, tokenKeys(index)...)
	if err != nil {
		return nil, err
	}
	var tokens []*apiv1.Token
	for _, found := range stored {
		// The index has no MAC, so only the token itself says which server it is for.
		record := new(recordv1.Token)
		if macrecord.Decode(s.keys, found.Key, found.Value, record) == nil && serverOf(record.GetToken()) == server {
			tokens = append(tokens, record.GetToken())
		}
	}
	return tokens, nil
}

// checkNotExpected refuses a key with a selector the ID of a server that is expected, or has a usable token, under labels
// that the key does not reach. Its own token would let it take that server's place, and see the waiting jobs.
func (s *Service) checkNotExpected(ctx context.Context, p access.Principal, server fleet.Server) error {
	if !p.Restricted() {
		return nil
	}
	expected, err := s.fleet.RecordEvenExpected(ctx, server.TenantID, server.ID)
	if err != nil && !fault.Is(err, fault.NotFound) {
		return err
	}
	hidden := expected != nil && !fleet.Matches(p.Selector, expected.GetAgent())
	tokens, err := s.tokensFor(ctx, server)
	for _, token := range tokens {
		hidden = hidden || canEnrol(token) && !maySee(p, token)
	}
	if hidden {
		return serverIDTaken(server.ID)
	}
	return err
}

// serverIDTaken is for a key with a selector, which may not learn who has the ID.
func serverIDTaken(serverID string) error {
	return fault.New(fault.Conflict, "the server ID %s is in use; choose another", serverID)
}
