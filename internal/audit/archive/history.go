package archive

import (
	"cmp"
	"io"
	"slices"

	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Piece is the events of a segment whose numbers are above After, and at most Through.
type Piece struct {
	*Segment
	After, Through uint64
}

// Run is a series of consecutive events, without repeats. A folder has one Run, unless the log has
// forked or files are missing.
type Run struct{ Pieces []Piece }

// Start is the tree before the run's first event.
func (r *Run) Start() *Tree { return r.Pieces[0].Start }

// End is the tree after the run's last event.
func (r *Run) End() *Tree { return r.Pieces[len(r.Pieces)-1].End() }

// Copy writes the run's events and their checkpoints as the files have them.
func (r *Run) Copy(w io.Writer) error {
	for _, p := range r.Pieces {
		if err := p.copyAfter(w, p.After); err != nil {
			return err
		}
	}
	return nil
}

// PieceWith finds an event among pieces that are in order.
func PieceWith(pieces []Piece, seq uint64) (Piece, bool) {
	i, _ := slices.BinarySearchFunc(pieces, seq, func(p Piece, seq uint64) int { return cmp.Compare(p.Through, seq) })
	if i == len(pieces) || seq <= pieces[i].After {
		return Piece{}, false
	}
	return pieces[i], true
}

// reaches reports whether t is the tree after one of the events in the pieces.
func (f *Folder) reaches(pieces []Piece, t *Tree) (bool, error) {
	p, ok := PieceWith(pieces, t.GetSeq())
	if !ok || t.GetSeq() == p.End().GetSeq() {
		return ok && Same(t, p.End()), nil
	}
	there, err := f.TreeAt(p.Segment, t.GetSeq())
	return Same(t, there), err
}

// Runs joins the segments into runs. Segments can overlap, because two gateways may have written the
// same events to files that begin and end at different events.
func (f *Folder) Runs() ([]*Run, error) {
	var segments []*Segment
	for _, known := range f.files {
		if known.segment != nil {
			segments = append(segments, known.segment)
		}
	}
	slices.SortFunc(segments, func(a, b *Segment) int {
		return cmp.Or(
			cmp.Compare(a.Start.GetSeq(), b.Start.GetSeq()),
			cmp.Compare(b.End().GetSeq(), a.End().GetSeq()),
			cmp.Compare(a.path, b.path))
	})
	var runs []*Run
	for _, s := range segments {
		var err error
		if runs, err = f.join(runs, s); err != nil {
			return nil, err
		}
	}
	return runs, nil
}

func (f *Folder) join(runs []*Run, s *Segment) ([]*Run, error) {
	whole := []Piece{{s, s.Start.GetSeq(), s.End().GetSeq()}}
	for _, r := range runs {
		repeat, err := f.reaches(r.Pieces, s.End())
		if repeat {
			// The segment only repeats events of this run. It may have been written to replace a
			// damaged file, so check the file that would be used instead of it.
			p, _ := PieceWith(r.Pieces, s.End().GetSeq())
			_, err = f.TreeAt(p.Segment, p.Through)
		}
		if repeat || err != nil {
			return runs, err
		}
	}
	for _, r := range runs {
		continues, err := f.reaches(whole, r.End())
		if err != nil {
			return nil, err
		}
		if continues || Same(r.End(), s.Start) {
			r.Pieces = append(r.Pieces, Piece{s, r.End().GetSeq(), s.End().GetSeq()})
			return runs, nil
		}
	}
	return append(runs, &Run{whole}), nil
}

// History is a folder as seen from one tree, its head.
type History struct {
	Runs []*Run
	// Lineage is the events that provably lead from the tree Origin to the head.
	Lineage []Piece
	Origin  *Tree
	// Kept says, for each run, up to which event it is part of the head's past. Events before a gap
	// cannot be linked to the head, and are assumed to be part of it.
	Kept map[*Run]uint64
	Gaps []*recordv1.Gap
}

// Abandoned reports whether the run ends on another branch than the head.
func (h *History) Abandoned(r *Run) bool { return h.Kept[r] < r.End().GetSeq() }

// History follows the runs backwards from a head.
func (f *Folder) History(head *Tree) (*History, error) {
	runs, err := f.Runs()
	if err != nil {
		return nil, err
	}
	h := &History{Runs: runs, Origin: head, Kept: map[*Run]uint64{}}
	for _, r := range runs {
		h.Kept[r] = r.Start().GetSeq()
	}
	linked := true // until the first gap
	for at := head; at.GetSeq() > 0; {
		seq := at.GetSeq()
		r, err := f.leadingTo(runs, at)
		if err != nil {
			return nil, err
		}
		if r == nil {
			linked = false
			if seq > at.GetBase() {
				// A run that has event seq and does not lead to this tree is another history, such as one that
				// somebody signed with a retired key. It must not pass for this one's past without a finding.
				seq--
			}
			r, seq = lastBefore(runs, seq)
			if seq < at.GetSeq() {
				h.Gaps = slices.Insert(h.Gaps, 0, &recordv1.Gap{First: seq + 1, Last: at.GetSeq()})
			}
			if r == nil {
				break
			}
		}
		if linked {
			h.Lineage = append(clip(r.Pieces, seq), h.Lineage...)
			h.Origin = r.Start()
		}
		h.Kept[r] = seq
		at = r.Start()
	}
	return h, nil
}

func (f *Folder) leadingTo(runs []*Run, t *Tree) (*Run, error) {
	for _, r := range runs {
		if found, err := f.reaches(r.Pieces, t); found || err != nil {
			return r, err
		}
	}
	return nil, nil
}

// lastBefore finds the run that comes closest to event seq from below, and the event that it reaches.
func lastBefore(runs []*Run, seq uint64) (best *Run, reached uint64) {
	for _, r := range runs {
		if end := min(r.End().GetSeq(), seq); r.Start().GetSeq() < seq && end >= reached {
			best, reached = r, end
		}
	}
	return best, reached
}

func clip(pieces []Piece, through uint64) []Piece {
	var clipped []Piece
	for _, p := range pieces {
		if p.After < through {
			clipped = append(clipped, Piece{p.Segment, p.After, min(p.Through, through)})
		}
	}
	return clipped
}
