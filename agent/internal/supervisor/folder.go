package supervisor

import (
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/yakgate/yakgate/agent/internal/process"
)

// The files in a job's folder. Only the agent deletes them, by deleting the folder.
const (
	socketFile = "socket"
	// groupFile holds the program's process group. It is not synced, because it means nothing after a reboot.
	groupFile = "group"
	// resultFile holds the messages that the socket would give, with gzip's checksum.
	resultFile = "result.gz"
)

// inFolder returns a path inside an open folder. The path is short enough for a socket's address, and never leads
// into a later folder of the same name.
func inFolder(folder *os.File, name string) string {
	return fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), name)
}

// saveResult syncs a finished program's messages to its folder.
func saveResult(folder *os.File, messages []message) error {
	draft := inFolder(folder, resultFile+".new")
	f, err := os.OpenFile(draft, os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	packed := gzip.NewWriter(f)
	if err := errors.Join(writeMessages(packed, messages), packed.Close(), f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft, inFolder(folder, resultFile)); err != nil {
		return err
	}
	// The job's folder is new, and so may be the two above it.
	for _, name := range []string{".", "..", "../..", "../../.."} {
		if dir, err := os.Open(inFolder(folder, name)); err == nil {
			_ = dir.Sync() // Not every file system can sync a folder.
			_ = dir.Close()
		}
	}
	return nil
}

func writeMessages(w io.Writer, messages []message) error {
	out := json.NewEncoder(w)
	for _, m := range messages {
		if err := out.Encode(m); err != nil {
			return err
		}
	}
	return nil
}

// readResult passes the content of a result file to read, once all of it has matched its checksum.
func readResult(dir string, read func(io.Reader) error) error {
	skip := func(r io.Reader) error {
		_, err := io.Copy(io.Discard, r)
		return err
	}
	path := filepath.Join(dir, resultFile)
	if err := unpack(path, skip); err != nil {
		return err
	}
	return unpack(path, read)
}

func unpack(path string, read func(io.Reader) error) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	content, err := gzip.NewReader(f)
	if err != nil {
		return err
	}
	return read(content)
}

func saveGroup(folder *os.File, group process.Group) {
	text, _ := json.Marshal(group) // Numbers and a string always encode.
	// A full disk must not keep the program from running. The file matters only if the supervisor is killed.
	_ = os.WriteFile(inFolder(folder, groupFile), text, 0o600)
}

// Group returns the process group of the program in a job's folder. It is zero if none was recorded.
func Group(dir string) process.Group {
	var group process.Group
	if text, err := os.ReadFile(filepath.Join(dir, groupFile)); err == nil {
		_ = json.Unmarshal(text, &group) // A damaged file names no live group.
	}
	return group
}
