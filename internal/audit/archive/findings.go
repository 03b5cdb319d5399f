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

// findings works out what was done to an export. An event that is missing from its group may appear
// later in the file, so events are classified only at the end.
type findings struct {
	// notes have their message already. spans are ranges of events, and get theirs in list.
	notes, spans []*apiv1.Finding
	absent       []absence
	// unexpected is the lines that no checkpoint lists where they are.
	unexpected []entry
}

// absence is a signed event that was not in its group.
type absence struct {
	partition uint32
	seq       uint64
	mark      Mark
	// replacedBy is the number of the line that is where the event should be, or 0.
	replacedBy int
}

func blank(line []byte) bool { return len(bytes.TrimSpace(line)) == 0 }

func (f *findings) count() int {
	return len(f.notes) + len(f.spans) + len(f.absent) + len(f.unexpected)
}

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

func (f *findings) addUnexpected(entries ...entry) {
	for _, e := range entries {
		f.unexpected = append(f.unexpected, entry{line: e.line, leaf: e.leaf})
	}
}

// markMoved reports whether a group of events was recorded as dropped. If so, it records the group as
// reordered instead.
func (f *findings) markMoved(partition uint32, first, last uint64) bool {
	for _, s := range f.spans {
		if s.Kind == dropped && s.Partition == partition && s.First <= first && last <= s.Last {
			before, after := s.First, s.Last
			s.Kind = reordered
			s.First, s.Last = first, last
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

// compare matches a group's entries with the marks of the events from first on. It returns each
// entry's event number, or 0 for an entry that matches no mark.
func (f *findings) compare(partition uint32, first uint64, marks []byte, entries []entry) []uint64 {
	unclaimed := map[Mark][]uint64{}
	for i := 0; i < len(marks); i += MarkBytes {
		mark := Mark(marks[i:])
		unclaimed[mark] = append(unclaimed[mark], first+uint64(i/MarkBytes))
	}
	seqs := make([]uint64, len(entries))
	var found []uint64
	replacements := map[uint64]int{}
	previous := first - 1
	for i, e := range entries {
		if free := unclaimed[Mark(e.leaf)]; len(free) > 0 {
			seqs[i] = free[0]
			previous = free[0]
			found = append(found, free[0])
			unclaimed[Mark(e.leaf)] = free[1:]
		} else {
			previous++
			replacements[previous] = e.line
			f.addUnexpected(e)
		}
	}
	for i, seq := range slices.Sorted(slices.Values(found)) {
		if found[i] != seq {
			f.span(reordered, partition, seq, seq)
		}
	}
	for mark, free := range unclaimed {
		for _, seq := range free {
			f.absent = append(f.absent, absence{partition, seq, mark, replacements[seq]})
		}
	}
	return seqs
}

// list classifies each absent event and unexpected line, and returns all findings with their messages.
func (f *findings) list() []*apiv1.Finding {
	if f.full() {
		f.note(edited, "checking stopped after %d faults", AuditFaults)
	}
	lineOf := map[Mark]int{}
	unexplained := map[int]bool{}
	for _, e := range f.unexpected {
		lineOf[Mark(e.leaf)] = e.line
		unexplained[e.line] = true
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
		} else if unexplained[a.replacedBy] {
			kind = edited
			delete(unexplained, a.replacedBy)
		}
		f.span(kind, a.partition, a.seq, a.seq)
	}
	for _, e := range f.unexpected {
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
