package archive

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	edited     = apiv1.FindingKind_FINDING_KIND_EDITED
	dropped    = apiv1.FindingKind_FINDING_KIND_DROPPED
	reordered  = apiv1.FindingKind_FINDING_KIND_REORDERED
	added      = apiv1.FindingKind_FINDING_KIND_ADDED
	cutOff     = apiv1.FindingKind_FINDING_KIND_CUT_OFF
	forked     = apiv1.FindingKind_FINDING_KIND_FORKED
	missing    = apiv1.FindingKind_FINDING_KIND_MISSING
	unreadable = apiv1.FindingKind_FINDING_KIND_UNREADABLE
)

// findings works out what was done to an export. An event that is not in its place
// may turn up later, so the verdict waits for the end of the file.
type findings struct {
	// notes have their words, and spans name events.
	notes, spans []*apiv1.Finding
	absent       []absence
	strays       []entry
}

// absence is a signed event that was not in its group.
type absence struct {
	partition uint32
	seq       uint64
	mark      Mark
	// usurper is the line that stands in its place, or 0.
	usurper int
}

func blank(line []byte) bool { return len(bytes.TrimSpace(line)) == 0 }

func (f *findings) count() int { return len(f.notes) + len(f.spans) + len(f.absent) + len(f.strays) }

func (f *findings) full() bool { return f.count() > AuditFaults }

func (f *findings) note(kind apiv1.FindingKind, format string, args ...any) {
	f.notes = append(f.notes, &apiv1.Finding{Kind: kind, Message: fmt.Sprintf(format, args...)})
}

func (f *findings) span(kind apiv1.FindingKind, partition uint32, first, last uint64) {
	if n := len(f.spans); n > 0 {
		if s := f.spans[n-1]; s.Kind == kind && s.Partition == partition && s.Last+1 == first {
			s.Last = last
			return
		}
	}
	f.spans = append(f.spans, &apiv1.Finding{Kind: kind, Partition: partition, First: first, Last: last})
}

func (f *findings) stray(entries ...entry) {
	for _, e := range entries {
		f.strays = append(f.strays, entry{line: e.line, leaf: e.leaf})
	}
}

// late reports whether a group was thought dropped, and then takes it for moved.
func (f *findings) late(partition uint32, first, last uint64) bool {
	for _, s := range f.spans {
		if s.Kind == dropped && s.Partition == partition && s.First <= first && last <= s.Last {
			before, after := s.First, s.Last
			s.Kind, s.First, s.Last = reordered, first, last
			if before < first {
				f.span(dropped, partition, before, first-1)
			}
			if last < after {
				f.span(dropped, partition, last+1, after)
			}
			return true
		}
	}
	return false
}

// compare lines up a group's entries with the marks of the events from first on. It
// returns each entry's number, or 0 for one that does not belong.
func (f *findings) compare(partition uint32, first uint64, marks []byte, entries []entry) []uint64 {
	unclaimed := map[Mark][]uint64{}
	for i := 0; i < len(marks); i += MarkBytes {
		mark := Mark(marks[i:])
		unclaimed[mark] = append(unclaimed[mark], first+uint64(i/MarkBytes))
	}
	seqs := make([]uint64, len(entries))
	var found []uint64
	usurpers, previous := map[uint64]int{}, first-1
	for i, e := range entries {
		if free := unclaimed[Mark(e.leaf)]; len(free) > 0 {
			seqs[i], previous, found, unclaimed[Mark(e.leaf)] = free[0], free[0], append(found, free[0]), free[1:]
		} else {
			previous++
			usurpers[previous] = e.line
			f.stray(e)
		}
	}
	for i, seq := range slices.Sorted(slices.Values(found)) {
		if found[i] != seq {
			f.span(reordered, partition, seq, seq)
		}
	}
	for mark, free := range unclaimed {
		for _, seq := range free {
			f.absent = append(f.absent, absence{partition, seq, mark, usurpers[seq]})
		}
	}
	return seqs
}

// list gives the verdict on each absence and stray, and puts it all into words.
func (f *findings) list() []*apiv1.Finding {
	if f.full() {
		f.note(edited, "checking stopped after %d faults", AuditFaults)
	}
	lineOf, unexplained := map[Mark]int{}, map[int]bool{}
	for _, e := range f.strays {
		lineOf[Mark(e.leaf)], unexplained[e.line] = e.line, true
	}
	for _, a := range f.absent {
		delete(unexplained, lineOf[a.mark])
	}
	slices.SortFunc(f.absent, func(a, b absence) int {
		return cmp.Or(cmp.Compare(a.partition, b.partition), cmp.Compare(a.seq, b.seq))
	})
	for _, a := range f.absent {
		kind := dropped
		if lineOf[a.mark] != 0 {
			kind = reordered
		} else if unexplained[a.usurper] {
			kind = edited
			delete(unexplained, a.usurper)
		}
		f.span(kind, a.partition, a.seq, a.seq)
	}
	for _, e := range f.strays {
		if unexplained[e.line] {
			f.note(added, "line %d was added", e.line)
		}
	}
	slices.SortStableFunc(f.spans, func(a, b *apiv1.Finding) int {
		return cmp.Or(cmp.Compare(a.Partition, b.Partition), cmp.Compare(a.First, b.First))
	})
	words := map[apiv1.FindingKind]string{
		edited: "edited", dropped: "dropped", reordered: "reordered", cutOff: "cut off the end",
		unreadable: "already unreadable when sealed; check who can write to the store",
	}
	for _, s := range f.spans {
		verb := "were"
		if s.First == s.Last {
			verb = "was"
		}
		s.Message = fmt.Sprintf("partition %d: %s %s %s", s.Partition, events(s.First, s.Last), verb, words[s.Kind])
	}
	return append(f.spans, f.notes...)
}

func events(first, last uint64) string {
	if first == last {
		return fmt.Sprintf("event %d", first)
	}
	return fmt.Sprintf("events %d to %d", first, last)
}
