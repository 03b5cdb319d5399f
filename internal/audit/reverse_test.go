package audit_test

import (
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func TestReadingBackGivesTheSameEventsInReverse(t *testing.T) {
	t.Parallel()
	s, err := boltstore.Open(filepath.Join(t.TempDir(), "store"))
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	for server := range 5 {
		id := "server-" + strconv.Itoa(server)
		err := store.Update(t.Context(), s, store.PartitionOf("tenant", id), func(tx *store.Txn) error {
			for i := range 100 {
				at := timestamppb.New(time.Unix(int64(1000*server+i), 0))
				audit.Append(tx, &apiv1.Event{Type: audit.AgentHello, TenantId: []string{"tenant", "other"}[i%2], ServerId: id, Time: at})
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	if err := s.Commit(t.Context(), store.Commit{ID: store.NewVersion(), Partition: store.PartitionOf("tenant", "server-1"), TrimThrough: 41}); err != nil {
		t.Fatal(err)
	}
	r := audit.NewReader(s)
	for _, f := range []audit.Filter{{TenantID: "tenant"}, {TenantID: "tenant", ServerID: "server-1"}} {
		want, _, _, err := r.List(t.Context(), f, "", 1000)
		if err != nil || len(want) == 0 {
			t.Fatal(want, err)
		}
		var got, page []*apiv1.Event
		for token := ""; token != "" || got == nil; got = append(got, page...) {
			if page, token, err = r.ListBack(t.Context(), f, token, 7); err != nil {
				t.Fatal(err)
			}
		}
		slices.Reverse(got)
		if !slices.EqualFunc(got, want, func(a, b *apiv1.Event) bool { return a.GetTime().GetSeconds() == b.GetTime().GetSeconds() }) {
			t.Errorf("%+v gives %d events backwards and %d forwards, or in another order", f, len(got), len(want))
		}
	}
}
