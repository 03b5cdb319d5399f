// Package undo changes several files so that all of them can be restored, even by another process after a crash.
// The record is on disk before the first change, and each file is replaced atomically. A file that somebody else
// has changed since is not restored.
package undo

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/yakgate/yakgate/internal/base/fault"
)

const format = 1

// Edit replaces a file. Nil content stands for no file.
type Edit struct {
	Path string      `json:"path"`
	Mode fs.FileMode `json:"mode"`
	Old  []byte      `json:"old"`
	New  []byte      `json:"new"`
}

// NewEdit returns the edit that gives a file this content. It fails if the path is not a regular file.
func NewEdit(path string, mode fs.FileMode, content []byte) (Edit, error) {
	old, err := read(path)
	return Edit{Path: path, Mode: mode, Old: old, New: content}, err
}

func read(path string) ([]byte, error) {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fault.New(fault.Conflict, "%s is not a file that the agent wrote; move it away", path)
	}
	return os.ReadFile(path)
}

func same(a, b []byte) bool { return (a == nil) == (b == nil) && bytes.Equal(a, b) }

// Changes reports whether applying the edit makes a difference.
func (e Edit) Changes() bool { return !same(e.Old, e.New) }

// Apply makes the edit.
func (e Edit) Apply() error { return Write(e.Path, e.Mode, e.New) }

// Made is a file or folder that a change creates. Undoing it follows no link under Dir, and keeps a folder that is
// not empty.
type Made struct {
	Dir  string `json:"dir"`
	Name string `json:"name"`
	// Content, if set, is what the change writes. The file is removed only if it holds Content or a prefix of it.
	Content []byte `json:"content,omitempty"`
}

// Record lists everything that one change may do.
type Record struct {
	Format int `json:"format"`
	// Server is the service that reads the files.
	Server string `json:"server"`
	Edits  []Edit `json:"edits"`
	Made   []Made `json:"made"`
}

// Save puts the record on disk. It may hold a key, so only the agent can read it.
func (r Record) Save(path string) error {
	r.Format = format
	return WriteJSON(path, r)
}

// Load returns the record at path, or nil if there is none.
func Load(path string) (*Record, error) {
	var r Record
	if found, err := ReadJSON(path, format, &r); !found {
		return nil, err
	}
	return &r, nil
}

// Revert puts the files back, last first, however many of the edits were made.
func (r Record) Revert() error {
	for _, e := range slices.Backward(r.Edits) {
		if err := os.Remove(temporary(e.Path)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		now, err := read(e.Path)
		if fault.Is(err, fault.Conflict) {
			continue
		} else if err != nil {
			return err
		}
		if same(now, e.New) {
			if err := Write(e.Path, e.Mode, e.Old); err != nil {
				return err
			}
		}
	}
	for _, m := range slices.Backward(r.Made) {
		m.remove()
	}
	return nil
}

// remove ignores errors, because no configuration refers to what it leaves behind.
func (m Made) remove() {
	name := filepath.Base(m.Name)
	root, err := OpenFolder(m.Dir, filepath.Dir(m.Name))
	if err != nil {
		return
	}
	defer root.Close()
	if m.Content != nil {
		if info, err := root.Lstat(name); err != nil || !info.Mode().IsRegular() || info.Size() > int64(len(m.Content)) {
			return
		}
		if now, err := root.ReadFile(name); err != nil || !bytes.HasPrefix(m.Content, now) {
			return
		}
	}
	_ = root.Remove(name)
}
