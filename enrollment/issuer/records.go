package issuer

import (
	"context"
	"encoding/hex"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/keyring"
)

// A token and its reservations are in the partition of its tenant, which the
// token's ID carries.
const (
	tokenRecords        = "enrollment/token/"
	unrecognisedRecords = "enrollment/unrecognised/"
	idBytes             = 8
)

// tokensOf is the prefix of a tenant's index, whose keys end in a time and whose
// values are IDs.
func tokensOf(tenantID string) string { return "enrollment/tokens-of/" + tenantID + "/" }

func indexKey(token *apiv1.Token) string {
	return tokensOf(token.GetTenantId()) + store.Number(uint64(token.GetCreatedAt().AsTime().UnixNano())) + token.GetId()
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

// records reads and writes the records that carry a MAC.
type records struct {
	store store.Store
	keys  *keyring.Keyring
}

func (r records) read(ctx context.Context, p store.Partition, key string, into proto.Message) (found bool, err error) {
	stored, err := r.store.Get(ctx, p, key)
	if err != nil || stored[0].Version == 0 {
		return false, err
	}
	return true, macrecord.Decode(r.keys, key, stored[0].Value, into)
}

func (r records) load(ctx context.Context, tx *store.Txn, key string, into proto.Message) (found bool, err error) {
	value, found, err := tx.Get(ctx, key)
	if err != nil || !found {
		return false, err
	}
	return true, macrecord.Decode(r.keys, key, value, into)
}

// save writes all the records or none.
func (r records) save(tx *store.Txn, byKey map[string]proto.Message) (err error) {
	values := make(map[string][]byte, len(byKey))
	for key, m := range byKey {
		if values[key], err = macrecord.Encode(r.keys, key, m); err != nil {
			return err
		}
	}
	for key, value := range values {
		tx.Put(key, value)
	}
	return nil
}
