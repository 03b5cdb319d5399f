// Package archive is the sealed log outside the store: Merkle trees of events, the
// audit folder's files of events and signed checkpoints, and the check of an export.
//
// A file has one writer, which only appends, and a name that no other file has. So
// gateways can share a folder without locks, and folders merge by copying. Which
// file follows which is decided by their trees' roots, never by their names.
package archive

import (
	"bytes"
	"slices"

	"github.com/transparency-dev/merkle/compact"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// MarkBytes is how much of each leaf's hash a checkpoint lists. Finding another event with the same
// mark takes 2^128 tries.
const MarkBytes = 16

// Tree is the state of a partition's history after some event. A Tree is never modified. Its frontier,
// if it has one, is the roots of its complete subtrees, which are needed to extend it.
type Tree = recordv1.Tree

// Mark is the start of an event's leaf hash. It identifies the event.
type Mark [MarkBytes]byte

// Leaf is the hash of an event in a tree.
func Leaf(event []byte) []byte { return rfc6962.DefaultHasher.HashLeaf(event) }

// Empty is the tree whose first leaf will be the event after base.
func Empty(base uint64) *Tree {
	return &Tree{Base: base, Seq: base, Root: rfc6962.DefaultHasher.EmptyRoot()}
}

// Same reports whether two trees hold the same events.
func Same(a, b *Tree) bool {
	return a.GetBase() == b.GetBase() && a.GetSeq() == b.GetSeq() && bytes.Equal(a.GetRoot(), b.GetRoot())
}

// Bare is the tree without its frontier: enough to compare, but not to extend.
func Bare(t *Tree) *Tree { return &Tree{Base: t.GetBase(), Seq: t.GetSeq(), Root: t.GetRoot()} }

// Builder extends a tree.
type Builder struct {
	base   uint64
	leaves *compact.Range
	// Visit, if set, sees each node that Add completes.
	Visit compact.VisitFn
}

// Extend starts from a tree that has its frontier.
func Extend(t *Tree) (*Builder, error) {
	ranges := &compact.RangeFactory{Hash: rfc6962.DefaultHasher.HashChildren}
	leaves, err := ranges.NewRange(0, t.GetSeq()-t.GetBase(), slices.Clone(t.GetFrontier()))
	return &Builder{base: t.GetBase(), leaves: leaves}, err
}

// Add appends a leaf.
func (b *Builder) Add(leaf []byte) {
	_ = b.leaves.Append(leaf, b.Visit) // fails only for a frontier that Extend refuses
}

// Seq is the number of the last event.
func (b *Builder) Seq() uint64 { return b.base + b.leaves.End() }

// Tree is the tree so far.
func (b *Builder) Tree() *Tree {
	root, _ := b.leaves.GetRootHash(nil) // fails only for a range that does not begin at 0
	if root == nil {
		return Empty(b.base)
	}
	return &Tree{Base: b.base, Seq: b.Seq(), Root: root, Frontier: slices.Clone(b.leaves.Hashes())}
}
