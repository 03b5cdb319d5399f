package webhook

import (
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/internal/store/rekey"
)

// RekeyRule says how a webhook's URL and signing key move to a new store secret.
func RekeyRule(keys rekey.Keys) rekey.Rule {
	secrets := func(w *recordv1.Webhook) []*[]byte { return []*[]byte{&w.SealedUrl, &w.SealedKey} }
	return rekey.EncryptedFields(keys, recordPrefix, secrets)
}
