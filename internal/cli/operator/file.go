package operator

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/term"
)

// Save calls fill to write a file that only its owner can read, or standard output if path is "-". After a failure,
// any earlier file at path is unchanged.
func (s *Session) Save(path string, fill func(io.Writer) error) error {
	if path == "-" {
		s.printed = true
		if term.IsTerminal(s.Out) {
			return fill(term.NewWriter(s.Out))
		}
		return fill(s.Out)
	}
	if err := writeAtomically(path, fill); err != nil {
		return err
	}
	if s.JSON {
		return cli.WriteJSON(s.Out, map[string]string{"file": path})
	}
	s.Note("wrote %s", path)
	return nil
}

// WriteNew atomically creates a file that only its owner can read. It refuses to replace an existing file.
func WriteNew(path string, fill func(io.Writer) error) error {
	if _, err := os.Lstat(path); err == nil {
		return fault.New(fault.Conflict, "%s exists, and is left as it is; name a new file", path)
	}
	return writeAtomically(path, fill)
}

// writeAtomically writes a temporary file that only its owner can read, and renames it to path once it is complete.
func writeAtomically(path string, fill func(io.Writer) error) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fault.New(fault.InvalidArgs, "%s is not a plain file; name one", path)
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".partial-*")
	if err != nil {
		return unwritable(path, err)
	}
	defer os.Remove(f.Name())
	defer f.Close()
	if err := fill(f); err != nil {
		return err
	}
	if err := errors.Join(f.Sync(), f.Close()); err != nil {
		return unwritable(path, err)
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return unwritable(path, err)
	}
	return nil
}

func unwritable(path string, err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	}
	return fault.New(fault.Unavailable, "cannot write %s: %w", path, err)
}
