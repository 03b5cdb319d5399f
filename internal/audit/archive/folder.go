package archive

import (
	"crypto"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/store/recordv1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const segmentSuffix = ".jsonl"

// Keys holds the key that signs checkpoints, and the bundle that says whose checkpoints are accepted.
type Keys struct {
	Signer  crypto.Signer
	Trusted *agentv1.TrustBundle
}

// Folder is one partition's part of an audit folder. It is not safe for concurrent
// use, but the Segments and Runs that it returns are.
type Folder struct {
	dir       string
	partition uint32
	keys      func() Keys
	files     map[string]*file
	// own is the file that this Folder appends to, if any.
	own *file
}

type file struct {
	// size and modified are from when the file was read. It is read again if either changes.
	size     int64
	modified time.Time
	// segment is nil if the file is damaged, or has no events yet.
	segment *Segment
	damage  error
	trees   map[uint64]*Tree
}

// NewFolder returns a Folder. It does not touch the disk.
func NewFolder(root string, partition uint32, keys func() Keys) *Folder {
	dir := filepath.Join(root, fmt.Sprintf("%02d", partition))
	return &Folder{dir: dir, partition: partition, keys: keys, files: map[string]*file{}}
}

// Refresh lists the folder again, to find the files that others have written, copied in or removed.
func (f *Folder) Refresh() error {
	entries, err := os.ReadDir(f.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return unusable(err)
	}
	files := make(map[string]*file, len(entries))
	trusted := f.keys().Trusted
	for _, entry := range entries {
		if !strings.HasSuffix(entry.Name(), segmentSuffix) || entry.Name()[0] == '.' {
			continue
		}
		path := filepath.Join(f.dir, entry.Name())
		info, err := os.Stat(path)
		if err != nil {
			return unusable(err)
		}
		known := f.files[path]
		if known == nil || known.size != info.Size() || !known.modified.Equal(info.ModTime()) {
			known = &file{size: info.Size(), modified: info.ModTime()}
			known.segment, err = readSegment(path, info.Size(), f.partition, trusted)
			if errors.Is(err, ErrDamaged) {
				known.damage = err
			} else if err != nil {
				return err
			}
		}
		files[path] = known
	}
	f.files = files
	return nil
}

// Damage returns the error of the first file that is ignored because it is not what was signed.
func (f *Folder) Damage() error {
	for _, path := range slices.Sorted(maps.Keys(f.files)) {
		if err := f.files[path].damage; err != nil {
			return err
		}
	}
	return nil
}

// Replay calls Segment.Replay. If the segment is damaged, the Folder ignores it from then on.
func (f *Folder) Replay(s *Segment, each func(b *Builder, event []byte) error) (*Tree, error) {
	end, err := s.Replay(each)
	if known := f.files[s.path]; known != nil && errors.Is(err, ErrDamaged) {
		known.segment, known.damage = nil, err
	}
	return end, err
}

// TreeAt is the tree, with its frontier, after one of a segment's events.
func (f *Folder) TreeAt(s *Segment, seq uint64) (*Tree, error) {
	known := f.files[s.path]
	if known != nil && known.trees[seq] != nil {
		return known.trees[seq], nil
	}
	var tree *Tree
	end, err := f.Replay(s, func(b *Builder, _ []byte) error {
		if b.Seq() == seq {
			tree = b.Tree()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if tree == nil {
		tree = end
	}
	// Every call of History asks for the same few trees, where files overlap or fork.
	const remembered = 256
	if known != nil {
		if known.trees == nil || len(known.trees) >= remembered {
			known.trees = map[uint64]*Tree{}
		}
		known.trees[seq] = tree
	}
	return tree, nil
}

// Group is the events that one checkpoint covers.
type Group struct {
	// Both trees have their frontiers.
	From, To       *Tree
	Events         [][]byte
	Marks          []byte
	Oldest, Newest time.Time
}

// Append signs a group and returns once it is on disk.
func (f *Folder) Append(g Group) error {
	key := f.keys().Signer
	own := f.own
	f.own = nil // A failure may leave half a group at the file's end, so the next Append starts a new file.
	var text []byte
	var s Segment
	last := &recordv1.Checkpoint{
		Partition: f.partition, Tree: Bare(g.To), Time: timestamppb.Now(),
		Marks: g.Marks, Oldest: g.Oldest.Unix(), Newest: g.Newest.Unix(),
	}
	unchanged := own != nil && own.segment != nil && f.files[own.segment.path] == own
	if unchanged && Same(own.segment.End(), g.From) && own.size < SegmentBytes {
		s = *own.segment
		last.Oldest = min(last.Oldest, s.last.GetOldest())
		last.Newest = max(last.Newest, s.last.GetNewest())
	} else {
		first, err := Sign(key, CheckpointLine, &recordv1.Checkpoint{Partition: f.partition, Tree: g.From, Time: last.Time})
		if err != nil {
			return err
		}
		text = AppendLine(Heading(segmentFileType), CheckpointLine, first)
		name := fmt.Sprintf("%015d-%s%s", g.From.GetSeq()+1, strings.ToLower(rand.Text()[:12]), segmentSuffix)
		s = Segment{path: filepath.Join(f.dir, name), body: int64(len(text)), Start: g.From}
	}
	signed, err := Sign(key, CheckpointLine, last)
	if err != nil {
		return err
	}
	for _, event := range g.Events {
		text = AppendLine(text, EventLine, event)
	}
	text = AppendLine(text, CheckpointLine, signed)
	if err := f.write(s.path, s.size, text); err != nil {
		return unusable(err)
	}
	info, err := os.Stat(s.path)
	if err != nil {
		return unusable(err)
	}
	last.Marks = nil
	s.size += int64(len(text))
	s.last = last
	f.own = &file{size: s.size, modified: info.ModTime(), segment: &s, trees: map[uint64]*Tree{g.To.GetSeq(): g.To}}
	f.files[s.path] = f.own
	return nil
}

// write adds text at the end of a file, which it creates if the offset is 0.
func (f *Folder) write(path string, offset int64, text []byte) error {
	flags := os.O_WRONLY
	if offset == 0 {
		flags |= os.O_CREATE | os.O_EXCL
		if err := os.MkdirAll(f.dir, 0o700); err != nil {
			return err
		}
	}
	out, err := os.OpenFile(path, flags, 0o600)
	if err != nil {
		return err
	}
	_, err = out.WriteAt(text, offset)
	err = errors.Join(err, out.Sync(), out.Close())
	if offset == 0 && err != nil {
		_ = os.Remove(path) // On a full disk, every try would otherwise leave a file behind.
	} else if offset == 0 {
		root := filepath.Dir(f.dir)
		syncDirs(f.dir, root, filepath.Dir(root))
	}
	return err
}

// syncDirs makes new names durable, on the file systems that need and allow it.
func syncDirs(paths ...string) {
	for _, path := range paths {
		if dir, err := os.Open(path); err == nil {
			_ = dir.Sync()
			_ = dir.Close()
		}
	}
}
