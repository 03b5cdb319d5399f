package undo

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// temporary returns the path to which a file is written first. The include patterns of web servers do not match it.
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
	err = errors.Join(err, f.Chmod(mode), f.Sync(), f.Close()) // Chmod overrides the umask.
	if err == nil {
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
	err = json.Unmarshal(data, &head)
	if err == nil && head.Format > newest {
		return false, fault.New(fault.UnsupportedVersion,
			"%s has format %d and this agent reads up to %d; upgrade the agent", path, head.Format, newest)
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
