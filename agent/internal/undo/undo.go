// Package undo changes several files so that all can be put back, even by another
// process after a crash. The record is on disk before the first change, each file
// is replaced atomically, and a file that somebody else has changed since is left.
package undo

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"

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

// NewEdit returns the edit that gives a file this content. A link there is refused.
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

// Made is a file or folder that a change brings into being. Undoing it follows no
// link out of Dir, and keeps a folder that is not empty.
type Made struct {
	Dir  string `json:"dir"`
	Name string `json:"name"`
	// Content, if set, keeps a file that has come to hold anything else.
	Content []byte `json:"content,omitempty"`
}

// Record is all that one change may do.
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

// remove gives up silently: what stays is no part of any configuration.
func (m Made) remove() {
	root, err := os.OpenRoot(m.Dir)
	if err != nil {
		return
	}
	defer root.Close()
	if m.Content != nil {
		if info, err := root.Lstat(m.Name); err != nil || !info.Mode().IsRegular() || info.Size() > int64(len(m.Content)) {
			return
		}
		if now, err := root.ReadFile(m.Name); err != nil || !bytes.HasPrefix(m.Content, now) {
			return
		}
	}
	_ = root.Remove(m.Name)
}

// temporary is hidden from the patterns with which web servers include files.
func temporary(path string) string {
	return filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+".new")
}

// Write replaces a file atomically and durably, or removes it if content is nil.
// Only one writer may work on a path at a time.
func Write(path string, mode fs.FileMode, content []byte) error {
	if content == nil {
		if err := os.Remove(path); errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil {
			return err
		}
		return syncDir(filepath.Dir(path))
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	tmp := temporary(path)
	_ = os.Remove(tmp)
	f, err := os.OpenFile(tmp, os.O_CREATE|os.O_EXCL|os.O_WRONLY, mode)
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(tmp, path)
	}
	if err != nil {
		_ = os.Remove(tmp)
		return err
	}
	return syncDir(filepath.Dir(path))
}

func syncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer d.Close()
	if err := d.Sync(); !errors.Is(err, syscall.EINVAL) {
		return err
	}
	return nil // Some file systems cannot sync a folder.
}

// WriteJSON is Write for a record that only the agent may read.
func WriteJSON[T any](path string, record T) error {
	data, err := json.MarshalIndent(record, "", "  ")
	if err != nil {
		return err
	}
	return Write(path, 0o600, data)
}

// ReadJSON reads a record whose "format" is at most newest.
func ReadJSON[T any](path string, newest int, record *T) (found bool, err error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	var head struct {
		Format int `json:"format"`
	}
	if err = json.Unmarshal(data, &head); err == nil && head.Format > newest {
		return false, fault.New(fault.UnsupportedVersion, "%s has format %d and this agent reads up to %d; upgrade the agent", path, head.Format, newest)
	}
	if err == nil && head.Format < 1 {
		err = errors.New("it has no format")
	}
	if err == nil {
		err = json.Unmarshal(data, record)
	}
	if err != nil {
		return false, fault.New(fault.WrongState, "%s is damaged (%w); restore it or remove it", path, err)
	}
	return true, nil
}
