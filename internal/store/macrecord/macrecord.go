// Package macrecord reads and writes the records from which the gateway takes authority,
// such as API keys and tokens. Each ends in a MAC of its content and its key in the store.
// So somebody who can write to the store, but lacks the gateway's credentials, can neither
// forge such a record nor copy one to another key.
package macrecord

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// Keys makes MACs that every gateway can verify.
type Keys interface {
	MAC(purpose string, data []byte) []byte
	// VerifyMAC also accepts a MAC under the other store secret of a rotation.
	VerifyMAC(purpose string, data, mac []byte) bool
}

// Encode returns the value to store under a key.
func Encode(keys Keys, key string, m proto.Message) ([]byte, error) {
	data, err := proto.Marshal(m)
	if err != nil {
		return nil, fmt.Errorf("encoding the record %q: %w", key, err)
	}
	return append(data, keys.MAC("record "+key, data)...), nil
}

// Decode reads what Encode made for the same key. Any other value is ERR_INVALID_SIGNATURE.
func Decode(keys Keys, key string, value []byte, into proto.Message) error {
	cut := len(value) - sha256.Size
	if cut < 0 || !keys.VerifyMAC("record "+key, value[:cut], value[cut:]) {
		return fault.New(fault.InvalidSignature,
			"the stored record %q was not written by a gateway with these credentials, or its secret is retired; "+
				"check who can write to the store, and that every gateway has the same credentials/", key)
	}
	return proto.Unmarshal(value[:cut], into)
}

// Rekey returns a genuine value with a MAC under the active store secret. It returns nil if the value has such a MAC
// already, or is not what Encode made for the key.
func Rekey(keys Keys, key string, value []byte) []byte {
	cut := len(value) - sha256.Size
	if cut < 0 || !keys.VerifyMAC("record "+key, value[:cut], value[cut:]) {
		return nil
	}
	mac := keys.MAC("record "+key, value[:cut])
	if hmac.Equal(mac, value[cut:]) {
		return nil
	}
	return slices.Concat(value[:cut], mac)
}

// Read reads one record outside a transaction.
func Read(
	ctx context.Context, keys Keys, s store.Store, p store.Partition, key string, into proto.Message,
) (found bool, err error) {
	records, err := s.Get(ctx, p, key)
	if err != nil || records[0].Version == 0 {
		return false, err
	}
	return true, Decode(keys, key, records[0].Value, into)
}

// Load reads one record in a transaction.
func Load(ctx context.Context, keys Keys, tx *store.Txn, key string, into proto.Message) (found bool, err error) {
	value, found, err := tx.Get(ctx, key)
	if err != nil || !found {
		return false, err
	}
	return true, Decode(keys, key, value, into)
}

// Save writes one record in a transaction.
func Save(keys Keys, tx *store.Txn, key string, m proto.Message) error {
	value, err := Encode(keys, key, m)
	if err != nil {
		return err
	}
	tx.Put(key, value)
	return nil
}
