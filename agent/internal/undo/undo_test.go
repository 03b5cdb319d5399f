package undo

import (
	"os"
	"path/filepath"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestARecordPutsBackHoweverManyEditsWereMade(t *testing.T) {
	for made := range 6 {
		dir := t.TempDir()
		a, b, c, saved := filepath.Join(dir, "a"), filepath.Join(dir, "b"), filepath.Join(dir, "c"), filepath.Join(dir, "undo")
		must(t, Write(a, 0o600, []byte("old")))
		must(t, Write(c, 0o600, []byte{}))
		r := Record{Edits: []Edit{
			{a, 0o600, []byte("old"), []byte("half")}, {b, 0o600, nil, []byte("new")}, {c, 0o600, []byte{}, nil},
			{a, 0o600, []byte("half"), []byte("whole")}, {a, 0o600, []byte("whole"), nil},
		}}
		must(t, r.Save(saved))
		for _, e := range r.Edits[:made] {
			must(t, e.Apply())
		}
		must(t, os.WriteFile(temporary(b), []byte("n"), 0o600))
		loaded, err := Load(saved)
		must(t, err)
		must(t, loaded.Revert())
		must(t, loaded.Revert())
		text, _ := os.ReadFile(a)
		if left, _ := os.ReadDir(dir); string(text) != "old" || len(left) != 3 || left[1].Name() != "c" {
			t.Errorf("after %d edits: %q among %v", made, text, left)
		}
	}
}

func TestWhatSomebodyElseWroteSinceIsLeft(t *testing.T) {
	dir := t.TempDir()
	config, page := filepath.Join(dir, "config"), filepath.Join(dir, "root", "page")
	for _, path := range []string{config, page} {
		must(t, Write(path, 0o600, []byte("theirs")))
	}
	must(t, Record{
		Edits: []Edit{{config, 0o600, nil, []byte("ours")}},
		Made:  []Made{{Dir: dir, Name: "root"}, {Dir: dir, Name: "root/page", Content: []byte("our first page")}},
	}.Revert())
	for _, path := range []string{config, page} {
		if text, err := os.ReadFile(path); string(text) != "theirs" {
			t.Errorf("%s: %q, %v", path, text, err)
		}
	}
}
