package audit

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const roundTrip = 25 * time.Millisecond

type distant struct{ store.Store }

func (d distant) Events(ctx context.Context, p store.Partition, after uint64, limit int) ([]store.Event, store.Log, error) {
	time.Sleep(roundTrip)
	return d.Store.Events(ctx, p, after, limit)
}

func TestAPageReadsAllPartitionsInOneRoundTrip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		for p := range store.Partition(store.Partitions) {
			r.append(p, &apiv1.Event{Type: JobEnqueued, TenantId: tenant})
		}
		reader, began := NewReader(distant{r}), time.Now()
		events, end, _, err := reader.List(t.Context(), Filter{TenantID: tenant}, "", 100)
		if err != nil || len(events) != store.Partitions || time.Since(began) != roundTrip {
			t.Errorf("List gave %d events after %s: %v", len(events), time.Since(began), err)
		}
		began = time.Now()
		events, _, err = reader.ListBack(t.Context(), Filter{TenantID: tenant}, end, 100)
		if err != nil || len(events) != store.Partitions || time.Since(began) != roundTrip {
			t.Errorf("ListBack gave %d events after %s: %v", len(events), time.Since(began), err)
		}
	})
}
