package journal

import (
	"bufio"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// An events file holds one job's unacknowledged events. Each record is a checksum of the rest of the record, the
// length of the message, the event's type, the event's number, and the message.
const recordHeadBytes = 4 + 4 + 4 + 8

func (j *Journal) eventsDir() string { return j.path + ".events" }

func (j *Journal) eventsPath(key string) string {
	return filepath.Join(j.eventsDir(), hex.EncodeToString([]byte(key)))
}

// TempDir is a folder beside the journal for temporary files. It may not exist yet. Open deletes what is left there.
func (n *Namespace) TempDir() string { return n.j.eventsDir() }

// AttachEvents adds a finished job's unacknowledged events to an entry that the caller then stores. Few events go
// into the entry itself. More are synced to a file of their own, one at a time, so that they are never all in
// memory. If that file cannot be written, AttachEvents iterates over the events again and puts them into the entry.
func (n *Namespace) AttachEvents(jobID string, e *Entry, events iter.Seq[Event]) {
	size := 0
	for event := range events {
		size += recordHeadBytes + len(event.Message)
		if size > JournalInlineBytes {
			break
		}
		e.Unacked = append(e.Unacked, event)
	}
	if size <= JournalInlineBytes {
		return
	}
	e.Unacked = nil
	written, err := n.j.writeEvents(n.prefix+jobID, events)
	if err != nil {
		n.j.log.Warn("cannot write a job's output to a file, so it goes into the journal; free some disk space",
			"job_id", jobID, "error", err)
		e.Unacked = slices.Collect(events)
		return
	}
	e.EventsFileBytes = written
}

func (j *Journal) writeEvents(key string, events iter.Seq[Event]) (size int64, err error) {
	if err := os.MkdirAll(j.eventsDir(), 0o700); err != nil {
		return 0, err
	}
	f, err := os.OpenFile(j.eventsPath(key), os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
	if err != nil {
		return 0, err
	}
	var record []byte
	w := bufio.NewWriter(f)
	for event := range events {
		record = appendRecord(record[:0], event)
		size += int64(len(record))
		_, _ = w.Write(record) // Flush returns the error.
	}
	err = errors.Join(w.Flush(), f.Sync(), f.Close())
	if err != nil || size == 0 {
		j.removeEvents(key)
		return 0, err
	}
	syncFolder(j.eventsDir())
	syncFolder(filepath.Dir(j.path)) // The folder of events may be new.
	return size, nil
}

func appendRecord(to []byte, e Event) []byte {
	start := len(to)
	to = append(to, 0, 0, 0, 0)
	to = binary.BigEndian.AppendUint32(to, uint32(len(e.Message)))
	to = binary.BigEndian.AppendUint32(to, uint32(e.Type))
	to = binary.BigEndian.AppendUint64(to, e.Seq)
	to = append(to, e.Message...)
	binary.BigEndian.PutUint32(to[start:], crc32.ChecksumIEEE(to[start+4:]))
	return to
}

func readRecord(r io.Reader) (Event, error) {
	var head [recordHeadBytes]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return Event{}, err
	}
	size := binary.BigEndian.Uint32(head[4:])
	if size > wirelimit.FrameBytes {
		return Event{}, errChecksum
	}
	message := make([]byte, size)
	if _, err := io.ReadFull(r, message); err != nil {
		return Event{}, err
	}
	if binary.BigEndian.Uint32(head[:]) != crc32.Update(crc32.ChecksumIEEE(head[4:]), crc32.IEEETable, message) {
		return Event{}, errChecksum
	}
	kind := agentv1.EventType(binary.BigEndian.Uint32(head[8:]))
	return Event{Type: kind, Seq: binary.BigEndian.Uint64(head[12:]), Message: message}, nil
}

// ReadEvents passes the events that AttachEvents added to an entry to visit, in order. If their file is missing or
// damaged, it stops there, and returns about how many bytes are lost and why.
func (n *Namespace) ReadEvents(jobID string, e *Entry, visit func(Event)) (lostBytes int64, err error) {
	for _, event := range e.Unacked {
		visit(event)
	}
	left := e.EventsFileBytes
	if left == 0 {
		return 0, nil
	}
	f, err := os.Open(n.j.eventsPath(n.prefix + jobID))
	if err != nil {
		return left, err
	}
	defer f.Close()
	for r := bufio.NewReader(f); left > 0; {
		event, err := readRecord(r)
		if err != nil {
			return left, fmt.Errorf("reading %s: %w", f.Name(), err)
		}
		visit(event)
		left -= int64(recordHeadBytes + len(event.Message))
	}
	return 0, nil
}

// removeEvents deletes a job's events file. No entry on disk may still need the file.
func (j *Journal) removeEvents(key string) {
	if err := os.Remove(j.eventsPath(key)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		j.log.Warn("cannot delete a job's output from the disk; the next start tries again", "error", err)
	}
}

// removeLeftovers deletes the files that a crash left behind and that no entry needs.
func (j *Journal) removeLeftovers() {
	_ = os.Remove(j.draftPath()) // Usually there is none.
	files, _ := os.ReadDir(j.eventsDir())
	for _, f := range files {
		if key, err := hex.DecodeString(f.Name()); err == nil {
			e, err := j.get(string(key))
			if err != nil || e != nil && e.EventsFileBytes > 0 && !e.Delivered {
				continue
			}
		}
		_ = os.Remove(filepath.Join(j.eventsDir(), f.Name())) // The next start tries again.
	}
}
