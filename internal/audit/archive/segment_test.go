package archive

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/transparency-dev/merkle/testonly"

	"github.com/yakgate/yakgate/internal/store/recordv1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

func testKeys() Keys {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	return Keys{Signer: key, Trusted: &agentv1.TrustBundle{AuditKeys: [][]byte{signing.PublicKey(key)}}}
}

// write seals events as one group in a new file.
func write(t testing.TB, dir string, from *Tree, events ...[]byte) *Tree {
	b, err := Extend(from)
	if err != nil {
		t.Fatal(err)
	}
	for _, event := range events {
		b.Add(Leaf(event))
	}
	if err := NewFolder(dir, 0, testKeys).Append(Group{From: from, To: b.Tree(), Events: events}); err != nil {
		t.Fatal(err)
	}
	return b.Tree()
}

func history(t *testing.T, dir string, head *Tree) *History {
	f := NewFolder(dir, 0, testKeys)
	if err := f.Refresh(); err != nil {
		t.Fatal(err)
	}
	h, err := f.History(head)
	if err != nil {
		t.Fatal(err)
	}
	return h
}

func TestRootsAreThoseOfRFC6962(t *testing.T) {
	b, _ := Extend(Empty(40))
	for i, leaf := range testonly.LeafInputs() {
		if b.Add(Leaf(leaf)); !bytes.Equal(b.Tree().GetRoot(), testonly.RootHashes()[i+1]) {
			t.Fatalf("the root of %d leaves is wrong", i+1)
		}
	}
}

func TestOverlappingFilesJoinAndProveAnyTwoEvents(t *testing.T) {
	const base = 100
	dir, trees := t.TempDir(), map[int]*Tree{0: Empty(base)}
	var events [][]byte
	for i := range 21 {
		events = append(events, fmt.Append(nil, i))
	}
	for _, span := range [][2]int{{0, 3}, {0, 5}, {3, 9}, {5, 7}, {9, 10}, {7, 16}, {16, 21}} {
		trees[span[1]] = write(t, dir, trees[span[0]], events[span[0]:span[1]]...)
	}
	h := history(t, dir, trees[21])
	var copied bytes.Buffer
	if err := h.Runs[0].Copy(&copied); err != nil || len(h.Runs) != 1 || bytes.Count(copied.Bytes(), []byte(`{"event"`)) != len(events) {
		t.Fatalf("%d runs hold\n%s%v", len(h.Runs), &copied, err)
	}
	for last := range events {
		for first := range last {
			pair := []*recordv1.ProvenEvent{{Seq: uint64(base + first + 1), Event: events[first]}, {Seq: uint64(base + last + 1), Event: events[last]}}
			if tree, err := Prove(h.Lineage, pair); err != nil || !Proves(tree, pair[0]) || !Proves(tree, pair[1]) {
				t.Fatalf("events %d and %d are not proved: %v", first, last, err)
			}
		}
	}
}

func TestAnotherPartitionsFileIsLeftOut(t *testing.T) {
	dir := t.TempDir()
	write(t, dir, Empty(0), []byte("a"))
	if err := os.Rename(filepath.Join(dir, "00"), filepath.Join(dir, "01")); err != nil {
		t.Fatal(err)
	}
	f := NewFolder(dir, 1, testKeys)
	if err := f.Refresh(); err != nil || !errors.Is(f.Damage(), ErrDamaged) {
		t.Fatalf("got %v and %v", err, f.Damage())
	}
}

func FuzzSegment(f *testing.F) {
	dir := f.TempDir()
	end := write(f, dir, Empty(0), []byte("a"), []byte("b"))
	paths, _ := filepath.Glob(filepath.Join(dir, "00", "*"))
	genuine, err := os.ReadFile(paths[0])
	if err != nil {
		f.Fatal(err)
	}
	f.Add(genuine)
	f.Fuzz(func(t *testing.T, text []byte) {
		path := filepath.Join(t.TempDir(), "segment")
		if err := os.WriteFile(path, text, 0o600); err != nil {
			t.Fatal(err)
		}
		s, _ := readSegment(path, int64(len(text)), 0, testKeys().Trusted)
		if s == nil {
			return
		}
		var events []byte
		got, err := s.Replay(func(_ *Builder, event []byte) error { events = append(events, event...); return nil })
		if err == nil && (!Same(got, end) || string(events) != "ab") {
			t.Fatalf("%q passes", events)
		}
	})
}
