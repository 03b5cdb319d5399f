package journal

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func someEvents(count, size int) (events []Event) {
	for n := range count {
		events = append(events, Event{Type: 7, Seq: uint64(n + 1), Message: bytes.Repeat([]byte{byte(n)}, size)})
	}
	return events
}

func sizeOf(path string) int64 { return expect.Must(os.Stat(path)).Size() }

// grown returns a journal whose ten jobs have their output inside their entries, as v0.1.0 stored it.
func grown(t *testing.T) *Journal {
	j := open(t, filepath.Join(t.TempDir(), "j"))
	for n := range 10 {
		e := entry(false)
		e.Unacked = someEvents(8, 32<<10)
		j.Namespace("a").PutAsync(fmt.Sprint(n), e)
	}
	check(t, j.Close())
	return open(t, j.path)
}

func TestTheFileShrinksOnceItsOutputIsDeliveredAndKeepsEveryEntry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j := grown(t)
		n, before := j.Namespace("a"), sizeOf(j.path)
		since, kept, delivered := expect.Must(n.CompleteSince()), get(t, n, "0"), entry(true)
		for id := 1; id < 10; id++ {
			n.PutAsync(fmt.Sprint(id), delivered)
		}
		time.Sleep(JournalCompaction + time.Second)
		if after := sizeOf(j.path); after > before/4 {
			t.Errorf("the file went from %d to %d bytes", before, after)
		}
		check(t, n.Put("later", delivered))
		if _, err := Open(j.path, nil); !fault.Is(err, fault.Conflict) {
			t.Errorf("opening the new file a second time gave %v", err)
		}
		check(t, j.Close())
		n = open(t, j.path).Namespace("a")
		for id, want := range map[string]*Entry{"0": kept, "1": delivered, "9": delivered, "later": delivered} {
			if !reflect.DeepEqual(get(t, n, id), want) {
				t.Errorf("the entry %s has changed", id)
			}
		}
		if !expect.Must(n.CompleteSince()).Equal(since) {
			t.Error("the journal no longer claims to be complete")
		}
	})
}

func TestWhatACrashLeavesBesideTheJournalIsDeletedUnlessAnEntryNeedsIt(t *testing.T) {
	t.Parallel()
	j := open(t, filepath.Join(t.TempDir(), "j"))
	n, events, e := j.Namespace("a"), someEvents(3, JournalInlineBytes), entry(false)
	n.AttachEvents("recorded", e, slices.Values(events))
	check(t, n.Put("recorded", e))
	n.AttachEvents("never recorded", entry(false), slices.Values(events))
	check(t, os.WriteFile(filepath.Join(n.TempDir(), "spill-1"), nil, 0o600))
	check(t, os.WriteFile(j.draftPath(), []byte("half of a compacted copy"), 0o600))
	check(t, j.Close())

	n = open(t, j.path).Namespace("a")
	var got []Event
	expect.Must(n.ReadEvents("recorded", get(t, n, "recorded"), func(e Event) { got = append(got, e) }))
	_, draftErr := os.Stat(j.draftPath())
	if files := expect.Must(os.ReadDir(n.TempDir())); len(files) != 1 || draftErr == nil || !reflect.DeepEqual(got, events) {
		t.Errorf("%d events came back, beside the files %v and a draft: %v", len(got), files, draftErr)
	}
	check(t, n.j.sweep(time.Now().Add(time.Hour)))
	if files := expect.Must(os.ReadDir(n.TempDir())); len(files) != 0 {
		t.Errorf("a forgotten job left %v", files)
	}
}

func TestEventsGoIntoTheEntryIfTheirFileCannotBeWritten(t *testing.T) {
	t.Parallel()
	n := open(t, filepath.Join(t.TempDir(), "j")).Namespace("a")
	check(t, os.WriteFile(n.TempDir(), nil, 0o600))
	events, e := someEvents(3, JournalInlineBytes), entry(false)
	n.AttachEvents("job", e, slices.Values(events))
	if !reflect.DeepEqual(e.Unacked, events) || e.EventsFileBytes != 0 {
		t.Errorf("the entry has %d events, and a file of %d bytes", len(e.Unacked), e.EventsFileBytes)
	}
}

func FuzzARecordOfEventsReadsBackOrIsRefused(f *testing.F) {
	f.Add(appendRecord(nil, someEvents(1, 9)[0]))
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, err := readRecord(bytes.NewReader(data)); err == nil && !bytes.HasPrefix(data, appendRecord(nil, e)) {
			t.Fatalf("%x was read as %v", data, e)
		}
	})
}
