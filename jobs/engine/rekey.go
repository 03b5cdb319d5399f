package engine

import (
	"context"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/internal/store/rekey"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/signing/keyring"
)

// RekeyRules says how jobs move to new keys. A job that may still be sent gets its secrets encrypted again, and its
// order signed again.
func RekeyRules(keys *keyring.Keyring) []rekey.Rule {
	rewrite := func(_ context.Context, _ store.Partition, r store.Record) ([]byte, error) {
		e := &entry{Job: new(recordv1.Job), id: strings.TrimPrefix(r.Key, jobPrefix)}
		readable := store.Decode(r, e.Job) == nil
		if !readable || jobs.Final(e.state()) {
			return nil, nil
		}
		changed := false
		if moved := keys.Reencrypt(e.GetSealedSecrets(), secretsContext(e)); moved != nil {
			e.SealedSecrets = moved
			changed = true
		}
		// An order that no trusted key signed stays as it is. Its job fails when it is due to be sent.
		if signed, err := keys.SignWithActiveKey(e.GetOrder()); err == nil && signed != e.GetOrder() {
			e.Order = signed
			changed = true
		}
		if !changed {
			return nil, nil
		}
		return proto.Marshal(e.Job)
	}
	return []rekey.Rule{
		{Prefix: jobPrefix, Rewrite: rewrite},
		{Prefix: "output/"}, {Prefix: "list/"}, {Prefix: "lane/"}, {Prefix: duePrefix},
	}
}
