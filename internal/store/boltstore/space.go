package boltstore

import (
	"errors"
	"os"
	"time"

	"github.com/yakgate/yakgate/internal/base/diskspace"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// noSpacePause is how long the store counts as full after the disk has refused a write. bbolt reads the
// whole file after each such failure, so failures must not follow each other closely.
const noSpacePause = time.Second

// space is the writer's account of the room in the file.
//
// Room is the file's free pages, and the blocks past its last page that the disk has already set aside.
// No other program can take either. The writer sets blocks aside before commits need them, and admits
// new work only if the reserve is then left over. The file never shrinks, so deleting records makes room
// even while the disk stays full.
type space struct {
	// file is a second handle on the store's file. If it is nil, room is not accounted for.
	file              *os.File
	reserve, pageSize int64
	// allocated is the offset up to which the disk has set blocks aside.
	allocated int64
	// end is the offset after the last page, and free is the bytes of the free pages before it.
	end, free int64
	// walWrites is how many records the commits in the WAL write.
	walWrites int64
	// spare is the room that is left once the WAL and the group so far have been checkpointed.
	spare int64
	// failedAt is when the disk last refused a write.
	failedAt time.Time
}

func (s *space) open(path string) {
	s.pageSize = int64(os.Getpagesize())
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return // The commits report what is wrong with the file.
	}
	s.file = file
	s.reserve = min(FileReserveBytes, diskspace.Of(file).Total/8)
	s.allocated = diskspace.Allocated(file)
}

func (s *space) close() {
	if s.file != nil {
		_ = s.file.Close()
	}
}

// step is how much more than the present need is set aside at once. It is also how much room beyond the
// reserve a full store must gain before it takes new work again.
func (s *space) step() int64 { return s.reserve / 8 }

// cost estimates the room that a commit needs, first in the WAL and then in its checkpoint.
func (s *space) cost(c store.Commit) int64 {
	return 2*int64(c.Bytes()) + s.rewriteCost(int64(len(c.Writes))+1)
}

// rewriteCost estimates the room for the copies of pages that a checkpoint of so many writes makes. No
// page is copied twice.
func (s *space) rewriteCost(writes int64) int64 {
	const pagesPerWrite = 2
	return min(writes*pagesPerWrite*s.pageSize, s.end-s.free)
}

// grow sets blocks aside until tail bytes follow the last page, or as many as the disk has. It leaves
// the room that the data folder's own reserve gives up.
func (s *space) grow(tail int64) {
	if s.allocated >= s.end+tail {
		return
	}
	usage := diskspace.Of(s.file)
	to := min(s.end+tail+s.step(), s.allocated+usage.Free-usage.ReserveSize())
	// If the failure is of another kind, the commit meets it too and names it.
	if to > s.allocated && !diskspace.IsFull(diskspace.Allocate(s.file, s.end, to)) {
		s.allocated = to
	}
}

// makeRoom prepares for the writer's group of commits, and decides whether the store is full.
func (w *writer) makeRoom() {
	s := &w.space
	if s.file == nil {
		return
	}
	cost := w.measure()
	failing := time.Since(s.failedAt) < noSpacePause
	if s.spare < s.reserve+max(cost, s.step()) && w.walBytes > 0 && !failing {
		// A checkpoint frees the pages of the WAL and of deleted records, and replaces an estimate.
		failing = errors.Is(w.noteNoSpace(w.checkpoint()), store.ErrFull)
		w.measure()
	}
	switch {
	case failing || s.spare < s.reserve:
		w.full.Store(true)
	case s.spare >= s.reserve+s.step():
		w.full.Store(false)
	}
}

// measure sets blocks aside for the WAL, the group and the reserve, and finds the spare room. It returns
// the group's cost, which depends on the size of the file.
func (w *writer) measure() (cost int64) {
	s := &w.space
	// A write transaction frees the pages that no reader needs any more, and its end counts them.
	err := w.guard(func() error {
		tx, err := w.db.Begin(true)
		if err != nil {
			return err
		}
		s.end = tx.Size()
		return tx.Rollback()
	})
	if err != nil {
		return 0 // The commit meets the same error.
	}
	s.free = int64(w.db.Stats().FreePageN) * s.pageSize
	s.allocated = max(s.allocated, s.end)
	if w.walBytes == 0 {
		s.walWrites = 0
	}
	for _, r := range w.group {
		cost += s.cost(r.Commit)
	}
	owed := int64(w.walBytes) + s.rewriteCost(s.walWrites)
	// Free pages may be scattered, and a large value needs a run of them. So they do not count here.
	s.grow(owed + s.reserve + max(cost, s.step()))
	s.spare = s.allocated - s.end + s.free - owed
	return cost
}

// takeRoom counts a commit against the spare room, or refuses it. A commit that has the whole reserve or
// makes room is always tried, because its cost is only an estimate.
func (w *writer) takeRoom(r *request) error {
	s := &w.space
	cost := s.cost(r.Commit)
	if s.file != nil && r.share != store.WholeReserve && !r.MakesRoom() {
		if s.spare-cost < s.reserve-r.share.Of(s.reserve) {
			w.full.Store(true)
			return w.noRoom()
		}
		if r.share == store.NoShare && w.full.Load() {
			return w.noRoom()
		}
	}
	s.spare -= cost
	s.walWrites += int64(len(r.Writes)) + 1
	return nil
}

// noteNoSpace makes the store full if err says that the disk has refused a write. That happens despite
// the account where a file system sets no blocks aside, or copies each block that is overwritten. It
// returns the error for the callers.
func (w *writer) noteNoSpace(err error) error {
	if !diskspace.IsFull(err) || errors.Is(err, store.ErrUnknown) {
		return err
	}
	w.space.failedAt = time.Now()
	w.full.Store(w.space.file != nil)
	return w.noRoom()
}

// Full implements store.Store.
func (s *Store) Full() error {
	if s.full.Load() {
		return s.noRoom()
	}
	return nil
}

func (s *Store) noRoom() error {
	return fault.Retry(fault.Unavailable,
		"%w: the disk that holds %s is full; make room on it, or restart the gateway with shorter retention",
		store.ErrFull, s.path)
}
