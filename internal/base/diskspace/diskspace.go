// Package diskspace measures the room on a disk, and holds room back for the time when the disk is
// full. Only Linux lets it do either. Elsewhere every disk seems to have room, and nothing is held.
package diskspace

import (
	"errors"
	"math"
	"os"
	"sync"
	"syscall"
)

// Usage is the size of a disk and the room that is left on it, in bytes.
type Usage struct{ Total, Free int64 }

// unknown stands for a disk that does not tell its size. Sums of it do not overflow.
var unknown = Usage{math.MaxInt64 / 4, math.MaxInt64 / 4}

// IsFull reports whether err says that a disk or a quota has no room.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// releaseSteps is in how many parts a Reserve is given up, so that another program that is filling the
// disk cannot take all of it at once.
const releaseSteps = 8

// Reserve is a file whose only purpose is to hold room. It is safe for concurrent use. A nil Reserve
// holds nothing.
type Reserve struct {
	path string

	mu sync.Mutex // guards releases, and makes changes to the file take turns
	// releases counts the parts that have been given up.
	releases int
}

// NewReserve returns a Reserve. It does not touch the disk.
func NewReserve(path string) *Reserve { return &Reserve{path: path} }

// ReserveSize is the size of a whole Reserve on a disk.
func (u Usage) ReserveSize() int64 { return min(FolderReserveBytes, u.Total/16) }

// Refill brings the reserve to its whole size, if as much room again then stays free.
func (r *Reserve) Refill() error {
	if r == nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	file, err := os.OpenFile(r.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return unlessFull(err)
	}
	defer file.Close()
	usage := Of(file)
	size := usage.ReserveSize()
	missing := size - Allocated(file)
	if missing <= 0 || usage.Free < missing+size {
		return nil
	}
	if err := Allocate(file, 0, size); err != nil {
		return unlessFull(err)
	}
	return file.Truncate(size)
}

func unlessFull(err error) error {
	if IsFull(err) {
		return nil
	}
	return err
}

// Do calls write. For as long as write fails for lack of room, Do gives up a part of the reserve and
// calls write again.
func (r *Reserve) Do(write func() error) error {
	if r == nil {
		return write()
	}
	for {
		r.mu.Lock()
		seen := r.releases
		r.mu.Unlock()
		if err := write(); !IsFull(err) || !r.release(seen) {
			return err
		}
	}
}

// release reports whether there is more room than after seen releases. It gives up a part only if no
// other caller has done so since then.
func (r *Reserve) release(seen int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.releases != seen {
		return true
	}
	file, err := os.OpenFile(r.path, os.O_WRONLY, 0)
	if err != nil {
		return false
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || info.Size() == 0 {
		return false
	}
	step := max(Of(file).ReserveSize()/releaseSteps, 1)
	if file.Truncate(max(info.Size()-step, 0)) != nil {
		return false
	}
	r.releases++
	return true
}
