package fleet

import (
	"context"
	"crypto/hmac"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/internal/store/rekey"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/keyring"
)

const identityPurpose = "agent identity"

func identityText(id signing.Identity) []byte {
	return fmt.Appendf(nil, "%q %q %q %x", id.TenantID, id.ServerID, id.AgentID, id.Key)
}

// IdentityMAC returns the MAC that an agent's record keeps of its identity. A certificate proves the same, but only
// until its CA is retired. After that, somebody who stole the CA's key may have made the certificate.
func IdentityMAC(keys macrecord.Keys, id signing.Identity) []byte {
	return keys.MAC(identityPurpose, identityText(id))
}

// ProvesIdentity reports whether a record has the IdentityMAC of an identity. record may be nil.
func ProvesIdentity(keys macrecord.Keys, record *recordv1.Agent, id signing.Identity) bool {
	return keys.VerifyMAC(identityPurpose, identityText(id), record.GetIdentityMac())
}

// RekeyRule says how an IdentityMAC moves to a new store secret. The first rotation also gives one to each agent that
// enrolled with v0.1.0.
func RekeyRule(keys *keyring.Keyring) rekey.Rule {
	rewrite := func(_ context.Context, _ store.Partition, r store.Record) ([]byte, error) {
		record := new(recordv1.Agent)
		readable := store.Decode(r, record) == nil
		if !readable || len(record.GetIdentityKey()) == 0 {
			return nil, nil
		}
		a := record.GetAgent()
		id := signing.Identity{
			TenantID: a.GetTenantId(), ServerID: a.GetServerId(), AgentID: a.GetAgentId(), Key: record.GetIdentityKey(),
		}
		mac := IdentityMAC(keys, id)
		genuine := ProvesIdentity(keys, record, id) || len(record.GetIdentityMac()) == 0 && keys.TrustsFirstSecret()
		if !genuine || hmac.Equal(mac, record.GetIdentityMac()) {
			return nil, nil
		}
		record.IdentityMac = mac
		return proto.Marshal(record)
	}
	return rekey.Rule{Prefix: AgentPrefix, Rewrite: rewrite}
}
