// Package rekey moves the records of a store from old keys to the active ones.
//
// It reads every record. One that ends in a MAC, or is encrypted with its key as the context, is recognised by its
// content, so a new kind of record needs no code here. Any other use of the keys needs a Rule. A record that is not
// genuine under a trusted key is never rewritten.
package rekey

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
)

// Keys is the part of the gateway's credentials that moving records needs.
type Keys interface {
	macrecord.Keys
	// Reencrypt returns nil unless encrypted is under a trusted store secret other than the active one.
	Reencrypt(encrypted, context []byte) []byte
}

// Rule says how the records under a prefix are moved. No rule's prefix may begin with that of another.
type Rule struct {
	Prefix string
	// Rewrite returns a record's value under the active keys, or nil if there is nothing to change. If Rewrite
	// itself is nil, the records use no key and are not read.
	Rewrite func(ctx context.Context, p store.Partition, r store.Record) ([]byte, error)
}

// EncryptedFields returns the Rule for records with a MAC in which some fields are encrypted, with the record's key as
// the context.
func EncryptedFields[T any, M interface {
	*T
	proto.Message
}](keys Keys, prefix string, fields func(M) []*[]byte) Rule {
	rewrite := func(_ context.Context, _ store.Partition, r store.Record) ([]byte, error) {
		record := M(new(T))
		genuine := macrecord.Decode(keys, r.Key, r.Value, record) == nil
		if !genuine {
			return nil, nil
		}
		changed := false
		for _, field := range fields(record) {
			if moved := keys.Reencrypt(*field, []byte(r.Key)); moved != nil {
				*field = moved
				changed = true
			}
		}
		if !changed {
			return macrecord.Rekey(keys, r.Key, r.Value), nil
		}
		return macrecord.Encode(keys, r.Key, record)
	}
	return Rule{Prefix: prefix, Rewrite: rewrite}
}
