package rollout

import (
	"context"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/rekey"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// RekeyRules says how configurations' texts move to a new store secret. A text's context includes its digest, which
// only its item has.
func RekeyRules(s store.Store, keys *keyring.Keyring) []rekey.Rule {
	rewrite := func(ctx context.Context, p store.Partition, r store.Record) ([]byte, error) {
		parts := strings.Split(r.Key, "/") // item-body/TENANT/NAME/VERSION
		if len(parts) != 4 {
			return nil, nil
		}
		item := new(apiv1.Item)
		_, err := macrecord.Read(ctx, keys, s, p, ref{parts[1], configs, parts[2]}.key(), item)
		if err != nil && !fault.Is(err, fault.InvalidSignature) {
			return nil, err
		}
		i := slices.IndexFunc(item.GetVersions(), func(v *apiv1.ItemVersion) bool { return v.GetVersion() == parts[3] })
		if i < 0 {
			return nil, nil
		}
		return keys.Reencrypt(r.Value, []byte(r.Key+item.GetVersions()[i].GetDigest())), nil
	}
	return []rekey.Rule{{Prefix: "item-body/", Rewrite: rewrite}, {Prefix: "blob-chunk/"}}
}
