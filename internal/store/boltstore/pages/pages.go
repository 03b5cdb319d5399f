// Package pages reads a bbolt file without trusting it, and never writes to it.
//
// bbolt keeps a checksum only in its two meta pages. When it opens a file with other damage, it can
// loop for ever, or panic where nobody can recover. Walk finds such damage first, and reads past it.
package pages

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
)

// The layout of version 2 of bbolt's files. Numbers are in the byte order of the machine.
const (
	magic, version = 0xED0CDAED, 2
	// A page begins with its number (8 bytes), kind (2), count of elements (2) and count of extra pages (4).
	headerBytes          = 16
	branchKind, leafKind = 1, 2
	// A branch's element is its key's offset (4) and length (4), and a child's page (8). A leaf's is its flags (4),
	// its key's offset (4) and length (4), and its value's length (4). An offset counts from the element.
	elementBytes = 16
	bucketFlag   = 1
	// A bucket's value is its root page (8) and sequence (8). If the root is 0, a leaf follows in the value.
	bucketBytes = 16
	// A meta page holds the magic number (4), version (4), page size (4), flags (4), the root bucket (16), the
	// freelist's page (8), the count of pages (8), the transaction's number (8) and a checksum of those (8).
	metaBytes = 64
)

const (
	smallestPage, largestPage = 1 << 10, 1 << 24
	// largestNode is more than a leaf that holds several values of the largest size.
	largestNode = 1 << 29
	// deepest is more levels of pages and buckets than any real file has.
	deepest = 64
	// mostProblems is how many problems Walk describes.
	mostProblems = 20
)

var order = binary.NativeEndian

// ErrNoHeader means that neither meta page can be read, so nothing else can.
var ErrNoHeader = errors.New("neither of its two header pages is valid")

// Entry is a key with a value, or a bucket. Its bytes are valid only until the visit returns.
type Entry struct {
	// Path names the buckets that hold the entry, the outermost first.
	Path       []string
	Key, Value []byte
	Bucket     bool
	// Sequence is a bucket's counter.
	Sequence uint64
}

// Walk visits each entry that can be read, in order, and each bucket before its contents. It returns
// the first problems that it found in the file's structure. If there are none, bbolt can open the file.
func Walk(file io.ReaderAt, size int64, visit func(Entry) error) (problems []string, err error) {
	w := &walker{file: file, visit: visit}
	newest, err := w.newestMeta()
	if err != nil {
		return nil, err
	}
	w.pageSize = newest.pageSize
	whole := uint64(size) / w.pageSize
	if newest.pages > whole {
		w.note("it is cut short")
	}
	w.visits = make([]uint8, min(newest.pages, whole))
	err = w.page(&bucket{}, newest.root, nil, 0)
	return w.problems, err
}

type walker struct {
	file     io.ReaderAt
	visit    func(Entry) error
	pageSize uint64
	// visits counts how often each page has been read.
	visits []uint8
	// buffers holds the page that is being read at each depth.
	buffers  [deepest][]byte
	problems []string
}

// bucket is the state of the walk in one bucket.
type bucket struct {
	path    []string
	lastKey []byte
	inline  bool
}

func (w *walker) note(format string, args ...any) {
	if len(w.problems) < mostProblems {
		w.problems = append(w.problems, fmt.Sprintf(format, args...))
	}
}

type meta struct{ pageSize, root, pages, transaction uint64 }

// newestMeta reads both meta pages. When one is damaged, bbolt uses the other without a word, and so
// can lose the last transaction.
func (w *walker) newestMeta() (meta, error) {
	first, firstOK := w.readMeta(0)
	for size := uint64(smallestPage); size <= largestPage; size *= 2 {
		if firstOK && size != first.pageSize {
			continue
		}
		second, ok := w.readMeta(size)
		switch {
		case !ok || second.pageSize != size:
			continue
		case !firstOK:
			w.note("its first header page is damaged, so the latest changes may be lost")
			return second, nil
		case second.transaction > first.transaction:
			return second, nil
		}
		return first, nil
	}
	if !firstOK {
		return meta{}, ErrNoHeader
	}
	w.note("its second header page is damaged, so the latest changes may be lost")
	return first, nil
}

// readMeta reads the meta page at an offset. If one bit of it is wrong, it corrects that bit.
func (w *walker) readMeta(offset uint64) (meta, bool) {
	data := make([]byte, metaBytes)
	if _, err := w.file.ReadAt(data, int64(offset)+headerBytes); err != nil {
		return meta{}, false
	}
	if m, ok := parseMeta(data); ok {
		return m, true
	}
	for bit := range 8 * metaBytes {
		data[bit/8] ^= 1 << (bit % 8)
		if m, ok := parseMeta(data); ok {
			w.note("one bit of the header page at byte %d is wrong", offset)
			return m, true
		}
		data[bit/8] ^= 1 << (bit % 8)
	}
	return meta{}, false
}

func parseMeta(data []byte) (meta, bool) {
	hash := fnv.New64a()
	_, _ = hash.Write(data[:56]) // A hash cannot fail.
	m := meta{
		pageSize: uint64(order.Uint32(data[8:])), root: order.Uint64(data[16:]),
		pages: order.Uint64(data[40:]), transaction: order.Uint64(data[48:]),
	}
	return m, order.Uint32(data) == magic && order.Uint32(data[4:]) == version &&
		order.Uint64(data[56:]) == hash.Sum64() && m.pageSize >= smallestPage && m.pageSize <= largestPage
}

// page walks a page of a bucket. firstKey is what the page's parent says that it begins with, or nil.
func (w *walker) page(b *bucket, id uint64, firstKey []byte, depth int) error {
	// Two visits are allowed, because the first may have come through a damaged pointer.
	if id < 2 || id >= uint64(len(w.visits)) || w.visits[id] == 2 || depth == deepest {
		w.note("it points to page %d, which cannot be right", id)
		return nil
	}
	data, err := w.read(id, 1, depth)
	if err != nil {
		return err
	}
	if order.Uint64(data) != id {
		w.note("page %d has the wrong number", id)
	}
	count := uint64(order.Uint32(data[12:])) + 1
	if most := min(uint64(len(w.visits))-id, largestNode/w.pageSize); count > most {
		w.note("page %d has the wrong length", id)
		w.use(id, 1)
		count = most
	} else {
		w.use(id, count)
	}
	if count > 1 {
		if data, err = w.read(id, count, depth); err != nil {
			return err
		}
	}
	return w.node(b, id, data, firstKey, depth)
}

func (w *walker) use(first, count uint64) {
	for id := first; id < first+count; id++ {
		if w.visits[id] > 0 {
			w.note("page %d is used twice", id)
		}
		w.visits[id] = min(w.visits[id]+1, 2)
	}
}

func (w *walker) read(id, count uint64, depth int) ([]byte, error) {
	size := count * w.pageSize
	if uint64(cap(w.buffers[depth])) < size {
		w.buffers[depth] = make([]byte, size)
	}
	data := w.buffers[depth][:size]
	_, err := w.file.ReadAt(data, int64(id*w.pageSize))
	return data, err
}

// node walks the elements of a page, or of a leaf that is inside a bucket's value on that page.
func (w *walker) node(b *bucket, id uint64, data, firstKey []byte, depth int) error {
	kind, count := order.Uint16(data[8:]), int(order.Uint16(data[10:]))
	if kind != leafKind && (kind != branchKind || b.inline) {
		w.note("page %d is of the wrong kind", id)
		kind = leafKind // Most pages are leaves.
	}
	if most := (len(data) - headerBytes) / elementBytes; count > most || count == 0 && (firstKey != nil || kind != leafKind) {
		w.note("page %d has the wrong count of keys", id)
		count = min(count, most)
	}
	for i := range count {
		e, ok := parseElement(data[headerBytes+i*elementBytes:], kind)
		if !ok {
			w.note("page %d has a key or a value that does not fit in it", id)
			continue
		}
		if i == 0 && firstKey != nil && !bytes.Equal(e.key, firstKey) {
			w.note("page %d does not begin with the key that its parent names", id)
		}
		var err error
		if kind == branchKind {
			err = w.page(b, e.child, e.key, depth+1)
		} else {
			err = w.entry(b, id, e, depth)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

type element struct {
	key, value []byte
	flags      uint32
	child      uint64
}

// parseElement reads the element at the start of data, which reaches to the end of its page.
func parseElement(data []byte, kind uint16) (e element, ok bool) {
	field := func(i int) uint64 { return uint64(order.Uint32(data[4*i:])) }
	var offset, keyBytes, valueBytes uint64
	if kind == branchKind {
		offset, keyBytes = field(0), field(1)
		e.child = order.Uint64(data[8:])
	} else {
		offset, keyBytes, valueBytes = field(1), field(2), field(3)
		e.flags = order.Uint32(data)
	}
	if keyBytes == 0 || offset+keyBytes+valueBytes > uint64(len(data)) {
		return e, false
	}
	e.key = data[offset:][:keyBytes]
	e.value = data[offset+keyBytes:][:valueBytes]
	return e, true
}

// entry visits one element of a leaf, and then its contents if it is a bucket.
func (w *walker) entry(b *bucket, id uint64, e element, depth int) error {
	if bytes.Compare(e.key, b.lastKey) <= 0 {
		w.note("the keys of page %d are out of order", id)
	}
	b.lastKey = append(b.lastKey[:0], e.key...)
	if e.flags != bucketFlag || b.inline || len(e.value) < bucketBytes {
		if e.flags != 0 {
			w.note("page %d has a key with the wrong flags", id)
		}
		return w.visit(Entry{Path: b.path, Key: e.key, Value: e.value})
	}
	if err := w.visit(Entry{Path: b.path, Key: e.key, Bucket: true, Sequence: order.Uint64(e.value[8:])}); err != nil {
		return err
	}
	root := order.Uint64(e.value)
	inner := &bucket{path: append(b.path[:len(b.path):len(b.path)], string(e.key)), inline: root == 0}
	switch {
	case !inner.inline:
		return w.page(inner, root, nil, depth+1)
	case len(e.value) < bucketBytes+headerBytes:
		w.note("page %d has a bucket that is cut short", id)
		return nil
	}
	return w.node(inner, id, e.value[bucketBytes:], nil, depth)
}
