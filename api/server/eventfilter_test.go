package server

import (
	"context"
	"path/filepath"
	"slices"
	"testing"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// listOf logs some events of one tenant, and returns a function that lists them for a principal.
func listOf(t *testing.T, by access.Principal, events ...*apiv1.Event) func(*apiv1.ListEventsRequest) *apiv1.ListEventsResponse {
	log := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "log")))
	t.Cleanup(func() { _ = log.Close() })
	by.TenantID = "acme"
	expect.OK(store.Update(t.Context(), log, 0, func(tx *store.Txn) error {
		for _, e := range events {
			e.TenantId = by.TenantID
			audit.Append(tx, e)
		}
		return nil
	}))
	ctx := context.WithValue(t.Context(), callKey{}, &call{by: by})
	service := eventService{events: audit.NewReader(log), fleet: fleet.NewDirectory(log, nil), jobs: new(engine.Reader)}
	return func(req *apiv1.ListEventsRequest) *apiv1.ListEventsResponse {
		return expect.Must(service.ListEvents(ctx, req))
	}
}

func TestEventsAreFilteredByActorAndDetails(t *testing.T) {
	list := listOf(t, access.Principal{},
		&apiv1.Event{Actor: "key:deploy/ci/41f5", Details: map[string]string{"changed": "host"}},
		&apiv1.Event{Actor: "key:deploy/77aa"},
		&apiv1.Event{Actor: "gateway"},
	)
	for _, c := range []struct {
		filter *apiv1.EventFilter
		want   []uint64
	}{
		{&apiv1.EventFilter{Actor: "key:deploy/77aa"}, []uint64{2}},
		{&apiv1.EventFilter{Actor: "Deploy"}, []uint64{2}},
		{&apiv1.EventFilter{Actor: "key:deploy/ci"}, []uint64{1}},
		{&apiv1.EventFilter{Actor: "41f5"}, []uint64{1}},
		{&apiv1.EventFilter{Actor: "gateway"}, []uint64{3}},
		{&apiv1.EventFilter{Actor: "dep"}, nil},
		{&apiv1.EventFilter{Details: map[string]string{"changed": "host"}}, []uint64{1}},
		{&apiv1.EventFilter{Details: map[string]string{"changed": ""}}, []uint64{2, 3}},
	} {
		for _, newestFirst := range []bool{false, true} {
			var got []uint64
			for _, e := range list(&apiv1.ListEventsRequest{Filter: c.filter, NewestFirst: newestFirst}).GetEvents() {
				got = append(got, e.GetSeq())
			}
			if slices.Sort(got); !slices.Equal(got, c.want) {
				t.Errorf("%v selects %v, want %v", c.filter, got, c.want)
			}
		}
	}
}

func TestAFilterDoesNotShowWhetherAGuessAtAWithheldDetailIsRight(t *testing.T) {
	list := listOf(t, access.Principal{KeyID: "own", OwnOutputOnly: true},
		&apiv1.Event{Type: audit.ReadRequested, Actor: "key:other/1", Details: map[string]string{"sql": "SELECT 1"}},
		&apiv1.Event{Type: audit.AgentHello},
	)
	guess := func(sql string) *apiv1.ListEventsResponse {
		return list(&apiv1.ListEventsRequest{PageSize: 1, Filter: &apiv1.EventFilter{Details: map[string]string{"sql": sql}}})
	}
	if right, wrong := guess("SELECT 1"), guess("SELECT 2"); len(right.GetEvents()) > 0 || right.GetCursor() != wrong.GetCursor() {
		t.Errorf("the right guess gets %v, and a wrong one %v", right, wrong)
	}
}
