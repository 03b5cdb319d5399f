package backup

import (
	"bytes"
	"io"
	"net"
	"os"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// spool holds what is written to it until it is drained. It fills a temporary file in each of its
// folders in turn, and then memory, so that a backup works when the data folder's disk is full.
type spool struct {
	dirs        []string
	memoryLimit int

	// files has the bytes in order, and memory has those that follow.
	files       []*os.File
	memory      net.Buffers
	memoryBytes int
	// tried counts the folders that have been used. writable says that the last file takes more bytes.
	tried    int
	writable bool
}

func (s *spool) Write(data []byte) (written int, _ error) {
	for s.writable || s.openNext() {
		n, err := s.files[len(s.files)-1].Write(data[written:])
		written += n
		if err == nil {
			return written, nil
		}
		s.writable = false
	}
	rest := data[written:]
	if s.memoryBytes+len(rest) > s.memoryLimit {
		return written, fault.Retry(fault.Unavailable,
			"the gateway has no room for a copy of one partition of the store in %s; "+
				"make room there, or start the gateway with TMPDIR on another disk", strings.Join(s.dirs, " or "))
	}
	s.memory = append(s.memory, bytes.Clone(rest))
	s.memoryBytes += len(rest)
	return len(data), nil
}

// openNext adds a file in the next folder that allows one, and reports whether there was any.
func (s *spool) openNext() bool {
	for s.tried < len(s.dirs) && !s.writable {
		file, err := os.CreateTemp(s.dirs[s.tried], ".backup-*")
		s.tried++
		if err == nil {
			// Without a name, the file is gone even after a crash. Windows refuses this, so reset tries again.
			_ = os.Remove(file.Name())
			s.files = append(s.files, file)
			s.writable = true
		}
	}
	return s.writable
}

// drain moves all that the spool holds to w.
func (s *spool) drain(w io.Writer) error {
	defer s.reset()
	for _, file := range s.files {
		if _, err := file.Seek(0, io.SeekStart); err != nil {
			return err
		}
		if _, err := io.Copy(w, file); err != nil {
			return err
		}
	}
	_, err := s.memory.WriteTo(w)
	return err
}

// reset empties the spool, and gives back its files and memory.
func (s *spool) reset() {
	for _, file := range s.files {
		_ = file.Close()
		_ = os.Remove(file.Name())
	}
	*s = spool{dirs: s.dirs, memoryLimit: s.memoryLimit}
}
