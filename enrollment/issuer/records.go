package issuer

import (
	"cmp"
	"context"
	"encoding/hex"

	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

// A token and its reservations are in the partition of its tenant, which the
// token's ID carries.
const (
	tokenRecords        = "enrollment/token/"
	unrecognisedRecords = "enrollment/unrecognised/"
	idBytes             = 8
)

// tokensOf is the prefix of a tenant's index of tokens. Its keys sort by creation time, and its values are token IDs.
func tokensOf(tenantID string) string { return "enrollment/tokens-of/" + tenantID + "/" }

// indexKeys returns a token's entries in its tenant's index and in its server's, which have the same form.
func indexKeys(token *apiv1.Token) []string {
	position := store.Number(uint64(token.GetCreatedAt().AsTime().UnixNano())) + token.GetId()
	keys := []string{tokensOf(token.GetTenantId()) + position}
	if token.GetServerId() != "" {
		keys = append(keys, serverOf(token).TokensPrefix()+position)
	}
	return keys
}

func serverOf(token *apiv1.Token) fleet.Server {
	return fleet.Server{TenantID: token.GetTenantId(), ID: token.GetServerId()}
}

func reservationsOf(tokenID string) string { return "enrollment/reservation/" + tokenID + "/" }

func reservationKey(id signing.Identity) string { return reservationsOf(id.TokenID) + id.AgentID }

// unrecognisedKey is in the server's partition.
func unrecognisedKey(id signing.Identity) string {
	return unrecognisedRecords + id.TenantID + "/" + id.AgentID
}

func isTokenID(id string) bool {
	data, err := hex.DecodeString(id)
	return err == nil && len(data) == idBytes
}

// loadUse reads an agent's token, and its reservation or nil.
func (s *Service) loadUse(
	ctx context.Context, tx *store.Txn, id signing.Identity,
) (*recordv1.Token, *recordv1.Reservation, error) {
	token, reservation := new(recordv1.Token), new(recordv1.Reservation)
	if found, err := macrecord.Load(ctx, s.keys, tx, tokenRecords+id.TokenID, token); err != nil || !found {
		return nil, nil, cmp.Or(err, unknownToken())
	}
	if found, err := macrecord.Load(ctx, s.keys, tx, reservationKey(id), reservation); err != nil || !found {
		return token, nil, err
	}
	return token, reservation, nil
}

// saveUse writes an agent's token and its reservation. If it fails it has written neither, as changeUse requires.
func (s *Service) saveUse(tx *store.Txn, id signing.Identity, token *recordv1.Token, r *recordv1.Reservation) error {
	value, err := macrecord.Encode(s.keys, tokenRecords+id.TokenID, token)
	if err != nil {
		return err
	}
	if err := macrecord.Save(s.keys, tx, reservationKey(id), r); err != nil {
		return err
	}
	tx.Put(tokenRecords+id.TokenID, value)
	return nil
}
