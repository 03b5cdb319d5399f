package audit

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func actorsOf(events []*apiv1.Event) (names []string) {
	for _, e := range events {
		names = append(names, e.GetActor())
	}
	return names
}

// list reads to the end of the log in small pages.
func (r *rig) list(f Filter, cursor string) (all []*apiv1.Event, end string, err error) {
	for more := true; more; {
		var events []*apiv1.Event
		if events, cursor, more, err = NewReader(r).List(r.t.Context(), f, cursor, 7); err != nil {
			return nil, "", err
		}
		all = append(all, events...)
	}
	return all, cursor, nil
}

func TestEveryEventsCursorResumesJustAfterIt(t *testing.T) {
	t.Parallel()
	r, f := newRig(t), Filter{TenantID: tenant}
	for _, p := range []store.Partition{9, 2, 15, 2, 0} {
		r.write(p, 10)
	}
	events, end, err := r.list(f, "")
	if err != nil || !slices.Equal(actorsOf(events), actors(1, 50)) || events[30].GetPartition() != 2 || events[30].GetSeq() != 11 {
		t.Fatalf("got %v, %v", events, err)
	}
	for i, e := range events {
		if rest, _, err := r.list(f, e.GetCursor()); err != nil || !slices.Equal(actorsOf(rest), actors(i+2, 50)) {
			t.Fatalf("after %s came %v, %v", e.GetActor(), actorsOf(rest), err)
		}
	}
	if now := expect.Must(NewReader(r).Now(t.Context())); now != end {
		t.Fatalf("the log ends at %s, and now is %s", end, now)
	}
}

func TestAPartitionKeepsItsOrderWhateverTheClocksSay(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	at := func(actor string, second int64) *apiv1.Event {
		return &apiv1.Event{TenantId: tenant, Actor: actor, Time: &timestamppb.Timestamp{Seconds: second}}
	}
	r.append(1, at("e2", 20), at("e3", 5))
	r.append(2, at("e1", 10), at("e4", 30))
	if events, _, err := r.list(Filter{TenantID: tenant}, ""); err != nil || !slices.Equal(actorsOf(events), actors(1, 4)) {
		t.Fatalf("got %v, %v", actorsOf(events), err)
	}
}

func TestAFilterNeverCrossesTenants(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.append(part,
		&apiv1.Event{Actor: "e1", TenantId: tenant, Type: JobEnqueued, ServerId: "web", JobId: "j1"},
		&apiv1.Event{Actor: "e2", TenantId: tenant, Type: CommandAck, ServerId: "web-2", JobId: "j11"},
		&apiv1.Event{Actor: "theirs", TenantId: tenant + "2", Type: JobEnqueued, ServerId: "web", JobId: "j1"})
	for _, c := range []struct {
		filter Filter
		want   []string
	}{
		{Filter{}, nil},
		{Filter{TenantID: tenant}, actors(1, 2)},
		{Filter{TenantID: tenant, Types: []string{" Command_Ack"}}, actors(2, 2)},
		{Filter{TenantID: tenant, ServerID: "web"}, actors(1, 1)},
		{Filter{TenantID: tenant, JobID: "j1"}, actors(1, 1)},
		{Filter{TenantID: tenant, Allow: func(e *apiv1.Event) bool { return e.GetServerId() != "web" }}, actors(2, 2)},
	} {
		if events, _, err := r.list(c.filter, ""); err != nil || !slices.Equal(actorsOf(events), c.want) {
			t.Errorf("%+v gives %v, %v", c.filter, actorsOf(events), err)
		}
	}
	if _, _, err := r.list(Filter{Types: []string{"comand_result"}}, ""); err == nil || !strings.Contains(err.Error(), `did you mean "COMMAND_RESULT"`) {
		t.Fatalf("got %v", err)
	}
}

func TestAFilterCanNameEveryType(t *testing.T) {
	t.Parallel()
	declared := regexp.MustCompile(`= "([A-Z_]+)"`).FindAllSubmatch(expect.Must(os.ReadFile("event.go")), -1)
	for _, match := range declared {
		if !slices.Contains(Types(), string(match[1])) {
			t.Errorf("Types lacks %s", match[1])
		}
	}
	if len(declared) == 0 {
		t.Fatal("event.go declares no types")
	}
}

func TestAPageStopsLookingAtItsLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	others := slices.Repeat([][]byte{expect.Must(proto.Marshal(&apiv1.Event{TenantId: "other"}))}, EventsExamined)
	expect.OK(r.Commit(t.Context(), store.Commit{ID: store.NewVersion(), Partition: part, Events: others}))
	r.write(part, 1)
	events, next, more, err := NewReader(r).List(t.Context(), Filter{TenantID: tenant}, "", 10)
	if err != nil || len(events) != 0 || !more {
		t.Fatalf("got %v, %v, %v", events, more, err)
	}
	if events, _, err := r.list(Filter{TenantID: tenant}, next); err != nil || len(events) != 1 {
		t.Fatalf("got %v, %v", events, err)
	}
}

func TestACursorBehindRetentionIsRefusedUntilRepaired(t *testing.T) {
	t.Parallel()
	r, f := newRig(t), Filter{TenantID: tenant}
	r.write(part, 5)
	events, _, _ := r.list(f, "")
	expect.OK(r.Commit(t.Context(), store.Commit{ID: store.NewVersion(), Partition: part, TrimThrough: 3}))
	if _, _, err := r.list(f, events[1].GetCursor()); !fault.Is(err, fault.Expired) {
		t.Fatalf("got %v", err)
	}
	repaired, gap, err := NewReader(r).Repair(t.Context(), events[1].GetCursor(), time.Now())
	if err != nil || !gap {
		t.Fatalf("got %v, %v", gap, err)
	}
	for _, cursor := range []string{"", events[2].GetCursor(), repaired} {
		if rest, _, err := r.list(f, cursor); err != nil || !slices.Equal(actorsOf(rest), actors(4, 5)) {
			t.Fatalf("got %v, %v", actorsOf(rest), err)
		}
	}
}

func TestACursorFromALostHistoryIsRefusedUntilRepaired(t *testing.T) {
	t.Parallel()
	for _, regrown := range []int{1, 2, 5} {
		r, f := newRig(t), Filter{TenantID: tenant}
		r.write(part, 3)
		backup := r.backup()
		r.write(part, 2)
		cursor, since := expect.Must(NewReader(r).Now(t.Context())), time.Now()
		r.Store = backup
		r.write(part, regrown)
		if _, _, err := r.list(f, cursor); !fault.Is(err, fault.Conflict) {
			t.Fatalf("with %d new events: %v", regrown, err)
		}
		repaired, gap, err := NewReader(r).Repair(t.Context(), cursor, since)
		expect.OK(err)
		if rest, _, err := r.list(f, repaired); err != nil || gap || !slices.Equal(actorsOf(rest), actors(6, 5+regrown)) {
			t.Fatalf("got %v, %v", actorsOf(rest), err)
		}
	}
}

func TestAMistypedCursorIsRefused(t *testing.T) {
	t.Parallel()
	cursor := (&position{1: {5, 77}, 15: {1 << 40, 3}}).cursor()
	for i := range len(cursor) - 1 {
		typo := []byte(cursor)
		typo[i] ^= 1
		for _, bad := range []string{string(typo), cursor[:i+1]} {
			if _, err := parseCursor(bad); !fault.Is(err, fault.InvalidArgs) {
				t.Fatalf("%s gives %v", bad, err)
			}
		}
	}
	if _, err := parseCursor("\uFEFF" + cursor + "\r\n"); err != nil {
		t.Fatal(err)
	}
}

func FuzzParseCursor(f *testing.F) {
	f.Add(new(position).cursor())
	f.Add((&position{1: {5, 77}, 15: {1 << 63, 3}}).cursor())
	f.Fuzz(func(t *testing.T, cursor string) {
		if p, err := parseCursor(cursor); err == nil && expect.Must(parseCursor(p.cursor())) != p {
			t.Fatalf("%v changes on its way through a cursor", p)
		}
	})
}

func FuzzTimeOf(f *testing.F) {
	f.Add(expect.Must(proto.Marshal(&apiv1.Event{Type: JobEnqueued, Time: &timestamppb.Timestamp{Seconds: 7, Nanos: 9}})))
	f.Fuzz(func(t *testing.T, data []byte) {
		TimeOf(data)
		if e := new(apiv1.Event); proto.Unmarshal(data, e) == nil && !TimeOf(expect.Must(proto.Marshal(e))).Equal(e.GetTime().AsTime()) {
			t.Fatalf("the time of %v is misread", e)
		}
		if e := new(apiv1.Event); proto.Unmarshal(data, e) == nil && string(tenantOf(data)) != e.GetTenantId() {
			t.Fatalf("the tenant of %v is misread", e)
		}
	})
}
