package batch

import (
	"crypto/hmac"
	"fmt"
	"slices"

	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/internal/store/rekey"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// RekeyRules says how the encrypted parts of batches move to a new store secret.
func RekeyRules(keys *keyring.Keyring) []rekey.Rule {
	request := func(r *recordv1.BatchRequest) []*[]byte { return []*[]byte{&r.SealedRequest} }
	order := func(t *recordv1.BatchTarget) []*[]byte { return []*[]byte{&t.SealedOrder} }
	return []rekey.Rule{
		rekey.EncryptedFields(keys, "batch-request/", request),
		rekey.EncryptedFields(keys, "batch-target/", order),
	}
}

// digests is a request's keyed digest under each store secret. The first is stored with a new batch, and the others
// recognise the repeat of a request from before a rotation.
type digests [][]byte

func (d digests) has(stored []byte) bool {
	return slices.ContainsFunc(d, func(digest []byte) bool { return hmac.Equal(digest, stored) })
}

// ofRetry returns the digests of the retry of a batch, from those of the request that it repeats.
func (d digests) ofRetry(keys *keyring.Keyring, batchID string, req *apiv1.RetryBatchRequest) (all digests) {
	for _, digest := range d {
		text := fmt.Appendf(slices.Clip(digest), " %s %t %t", batchID, req.GetIncludeUnknown(), req.GetIncludeSkipped())
		all = append(all, keys.Digests("batch-retry", text)...)
	}
	return all
}
