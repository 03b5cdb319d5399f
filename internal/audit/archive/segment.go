package archive

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"os"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// ErrDamaged is wrapped by the error for a file that is not what was signed.
var ErrDamaged = errors.New("is damaged")

// Segment is one file up to its last whole checkpoint: a heading, a checkpoint of
// the tree that it starts from, then groups of events that each end in a
// checkpoint. It never changes; a file that has grown gets a new Segment.
type Segment struct {
	path string
	// The events and their checkpoints are the bytes from body to size.
	body, size int64
	// Start is the tree before the first event, with its frontier.
	Start *Tree
	last  *recordv1.Checkpoint
}

// End is the tree after the segment's last event.
func (s *Segment) End() *Tree { return s.last.GetTree() }

// SealedAt is when the segment's last checkpoint was signed.
func (s *Segment) SealedAt() time.Time { return s.last.GetTime().AsTime() }

// Overlaps reports whether the segment may have an event from that period.
func (s *Segment) Overlaps(from, to time.Time) bool {
	return s.last.GetOldest() <= to.Unix() && from.Unix() <= s.last.GetNewest()
}

func damaged(path, how string) error {
	return fault.New(fault.Internal,
		"the audit file %s %w: %s; move it away, and put back a copy if its events have left the store",
		path, ErrDamaged, how)
}

func unusable(err error) error {
	return fault.Retry(fault.Unavailable, "cannot use the audit folder: %w; check its disk and its permissions", err)
}

// readSegment reads a file's first and last checkpoints. It returns nil for a file that has no
// complete group of events yet.
func readSegment(path string, size int64, partition uint32, keys *agentv1.TrustBundle) (*Segment, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, unusable(err)
	}
	defer file.Close()
	const openingBytes = 8 << 10 // a frontier has at most 64 hashes
	opening := make([]byte, min(size, openingBytes))
	if _, err := io.ReadFull(file, opening); err != nil {
		return nil, unusable(err)
	}
	lines := bytes.SplitAfterN(opening, []byte("\n"), 3)
	if len(lines) < 3 {
		return nil, nil
	}
	ours, err := ReadHeading(segmentFileType, lines[0])
	if err != nil {
		return nil, fault.From(err).With("file", path)
	}
	s := &Segment{path: path, body: int64(len(lines[0]) + len(lines[1])), last: new(recordv1.Checkpoint)}
	var first recordv1.Checkpoint
	_, signed := ParseLine(lines[1])
	if !ours || !openCheckpoint(signed, &first, keys) || first.GetPartition() != partition {
		return nil, damaged(path, "it does not begin with this installation's checkpoint of this partition")
	}
	s.Start = first.GetTree()
	signed, err = s.findEnd(file, size)
	if err != nil || signed == nil {
		return nil, err
	}
	if !openCheckpoint(signed, s.last, keys) || s.last.GetPartition() != partition ||
		s.End().GetBase() != s.Start.GetBase() || s.End().GetSeq() <= s.Start.GetSeq() {
		return nil, damaged(path, "its last checkpoint is not one of its own, or a retired key signed it too late")
	}
	s.last.Marks = nil // Every segment stays in memory, so it must be small.
	return s, nil
}

// findEnd returns the file's last complete checkpoint, and sets the segment's size to end there.
// Anything after that is still being written, or was cut short by a crash.
func (s *Segment) findEnd(file *os.File, size int64) ([]byte, error) {
	for window := int64(32 << 10); ; window *= 4 {
		from := max(s.body, size-window)
		tail := make([]byte, size-from)
		if _, err := file.ReadAt(tail, from); err != nil {
			return nil, unusable(err)
		}
		tail = tail[:bytes.LastIndexByte(tail, '\n')+1]
		if at := bytes.LastIndex(tail, []byte("\n{\""+CheckpointLine+`"`)); at >= 0 {
			line, _, _ := bytes.Cut(tail[at+1:], []byte("\n"))
			s.size = from + int64(at+len(line)+2)
			if _, signed := ParseLine(line); signed != nil {
				return signed, nil
			}
			return nil, damaged(s.path, "its last checkpoint is malformed")
		}
		if from == s.body {
			return nil, nil
		}
	}
}

// Replay adds the segment's events to its Start tree. Before it adds an event it passes that event to
// each, so the event's number is b.Seq()+1. The events are known to be the signed ones only after
// Replay has returned without an error.
func (s *Segment) Replay(each func(b *Builder, event []byte) error) (*Tree, error) {
	b, err := Extend(s.Start)
	if err != nil {
		return nil, damaged(s.path, err.Error())
	}
	file, err := os.Open(s.path)
	if err != nil {
		return nil, unusable(err)
	}
	defer file.Close()
	lines := Lines(io.NewSectionReader(file, s.body, s.size-s.body))
	for lines.Scan() {
		if kind, event := ParseLine(lines.Bytes()); kind == EventLine {
			if err := each(b, event); err != nil {
				return nil, err
			}
			b.Add(Leaf(event))
		}
	}
	if err := lines.Err(); err != nil && !errors.Is(err, bufio.ErrTooLong) {
		return nil, unusable(err)
	}
	if end := b.Tree(); Same(end, s.End()) {
		return end, nil
	}
	return nil, damaged(s.path, "its events are not those that were sealed")
}

// copyAfter writes the lines that follow event seq, unchanged even if they are damaged.
func (s *Segment) copyAfter(w io.Writer, seq uint64) error {
	file, err := os.Open(s.path)
	if err != nil {
		return unusable(err)
	}
	defer file.Close()
	body := bufio.NewReader(io.NewSectionReader(file, s.body, s.size-s.body))
	for at := s.Start.GetSeq(); at < seq; {
		line, err := body.ReadBytes('\n')
		if err != nil {
			return unusable(err)
		}
		if kind, _ := ParseLine(line); kind == EventLine {
			at++
		}
	}
	if next, _ := body.Peek(len(CheckpointLine) + 2); bytes.HasSuffix(next, []byte(CheckpointLine)) {
		if _, err := body.ReadBytes('\n'); err != nil { // This checkpoint covers only skipped events.
			return unusable(err)
		}
	}
	_, err = io.Copy(w, body)
	return err
}
