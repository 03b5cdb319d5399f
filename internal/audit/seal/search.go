package seal

import (
	"context"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Search passes to each the events of a partition that a filter selects, also those that have left the store. It may
// leave out events from before since. If the audit folder lacks some events, Search reads the others and then fails.
func (s *Sealer) Search(
	ctx context.Context, p store.Partition, since time.Time, filter audit.Filter, each func(*apiv1.Event),
) error {
	_, history, err := s.partitions[p].sealNow(ctx)
	if err != nil {
		return err
	}
	for _, run := range history.Runs {
		for _, piece := range run.Pieces {
			if piece.SealedAt().Before(since) {
				continue
			}
			var found []*apiv1.Event
			_, err := piece.Replay(func(b *archive.Builder, data []byte) error {
				if e := filter.Match(data); e != nil && piece.After <= b.Seq() && b.Seq() < piece.Through {
					found = append(found, e)
				}
				return ctx.Err()
			})
			if err != nil {
				return err
			}
			for _, e := range found {
				each(e)
			}
		}
	}
	if len(history.Gaps) > 0 {
		return remedy.EventsMissing.Of(fault.New(fault.NotFound, "this gateway's audit folder lacks some events"))
	}
	return nil
}
