package archive

import (
	"fmt"
	"slices"

	"github.com/transparency-dev/merkle/compact"
	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Prove sets the inclusion proof of each event, and returns the tree that ends with the last event.
// The events must be in order, and in the lineage. Prove reads the files that have the events, and one
// more file for each doubling of the distance between them.
func Prove(lineage []Piece, events []*recordv1.ProvenEvent) (*Tree, error) {
	base := lineage[0].Start.GetBase()
	last := events[len(events)-1].GetSeq()
	paths := make([]proof.Nodes, len(events))
	hashes := map[compact.NodeID][]byte{}
	for i, e := range events {
		var err error
		paths[i], err = proof.Inclusion(e.GetSeq()-base-1, last-base)
		if err != nil {
			return nil, err
		}
		for _, id := range paths[i].IDs {
			hashes[id] = nil
		}
	}
	visit := func(id compact.NodeID, hash []byte) {
		if _, wanted := hashes[id]; wanted {
			hashes[id] = hash
		}
	}
	var tree *Tree
	var done []*Segment
	// read collects the nodes that an event's file starts from or completes.
	read := func(seq uint64) error {
		p, ok := PieceWith(lineage, seq)
		if !ok {
			return fmt.Errorf("event %d is not in the history that should prove it", seq)
		}
		if slices.Contains(done, p.Segment) {
			return nil
		}
		done = append(done, p.Segment)
		end, err := p.Replay(func(b *Builder, _ []byte) error {
			// A file may go on along an abandoned branch, whose nodes are not wanted.
			b.Visit = nil
			if b.Seq() < p.Through {
				b.Visit = visit
			}
			if b.Seq() == last && last <= p.Through {
				tree = b.Tree()
			}
			return nil
		})
		if err != nil {
			return err
		}
		if end.GetSeq() == last && last == p.Through {
			tree = end
		}
		for i, id := range compact.RangeNodes(0, p.Start.GetSeq()-base, nil) {
			visit(id, p.Start.GetFrontier()[i])
		}
		return nil
	}
	for _, e := range events {
		if err := read(e.GetSeq()); err != nil {
			return nil, err
		}
	}
	for i, e := range events {
		var path [][]byte
		for _, id := range paths[i].IDs {
			if _, end := id.Coverage(); hashes[id] == nil {
				if err := read(base + end); err != nil {
					return nil, err
				}
			}
			path = append(path, hashes[id])
		}
		var err error
		e.Proof, err = paths[i].Rehash(path, rfc6962.DefaultHasher.HashChildren)
		if err != nil {
			return nil, err
		}
	}
	return Bare(tree), nil
}

// Proves reports whether an event is in a tree.
func Proves(t *Tree, e *recordv1.ProvenEvent) bool {
	return e.GetSeq() > t.GetBase() && proof.VerifyInclusion(rfc6962.DefaultHasher,
		e.GetSeq()-t.GetBase()-1, t.GetSeq()-t.GetBase(), Leaf(e.GetEvent()), e.GetProof(), t.GetRoot()) == nil
}
