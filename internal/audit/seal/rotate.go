package seal

import (
	"context"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/rekey"
)

// SealAll seals the log up to now. It returns, for each partition, the highest event that was ever sealed, which is on
// an abandoned branch if the log has gone back.
func (s *Sealer) SealAll(ctx context.Context) ([]uint64, error) {
	sealed := make([]uint64, len(s.partitions))
	for p, ps := range s.partitions {
		seal, _, err := ps.sealNow(ctx)
		if err != nil {
			return nil, err
		}
		sealed[p] = seal.GetHead().GetSeq()
		for _, fork := range seal.GetForks() {
			sealed[p] = max(sealed[p], fork.GetAbandoned().GetSeq())
		}
	}
	return sealed, nil
}

// RekeyRule says how the stored seal moves to a new store secret.
func RekeyRule(keys macrecord.Keys) rekey.Rule {
	rewrite := func(_ context.Context, p store.Partition, r store.Record) ([]byte, error) {
		return macrecord.Rekey(keys, macKey(p), r.Value), nil
	}
	return rekey.Rule{Prefix: sealKey, Rewrite: rewrite}
}
