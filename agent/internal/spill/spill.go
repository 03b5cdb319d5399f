// Package spill holds blocks of bytes in memory up to a budget, and in a temporary file beyond that. The file is not
// synced, and does not outlive the process. If the file cannot be written, a block stays in memory and is not lost.
package spill

import (
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"math/bits"
	"os"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// ErrFreed is the error for reading a block that has been freed.
var ErrFreed = errors.New("the block has been freed")

// Pool is one budget of memory, and the file for what exceeds it. It is safe for concurrent use. It has a file open
// only while a block is in that file.
type Pool struct {
	dir      string
	log      *slog.Logger
	warnings rate.Sometimes

	// mu guards the fields below, the bookkeeping of file, and every Block. Blocks are read and written without it.
	mu sync.Mutex
	// room is what is left of the budget. It is negative if the file could not be written.
	room int
	file *file
}

// New returns a pool that keeps up to budget bytes in memory, and the rest in the folder dir.
func New(dir string, budget int, log *slog.Logger) *Pool {
	return &Pool{dir: dir, log: log, room: budget, warnings: rate.Sometimes{Interval: time.Minute}}
}

// Block is some bytes in a pool. Its owner must call Free.
type Block struct {
	pool *Pool
	size int
	// data holds the bytes if file is nil.
	data   []byte
	file   *file
	offset int64
	sum    uint32
	freed  bool
}

// Hold takes over data, which the caller must not change afterwards.
func (p *Pool) Hold(data []byte) *Block {
	b := &Block{pool: p, size: len(data)}
	err := p.place(b, data)
	if err == nil && b.file != nil {
		b.sum = crc32.ChecksumIEEE(data)
		_, err = b.file.WriteAt(data, b.offset)
	}
	if err == nil {
		return b
	}
	p.warn("cannot move jobs' output to disk, so it stays in memory; free some disk space", err)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.release(b)
	p.keepInMemory(b, data)
	return b
}

// place keeps a block in memory if it fits there, and otherwise gives it a slot in the file.
func (p *Pool) place(b *Block, data []byte) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if cap(data) <= p.room || len(data) == 0 {
		p.keepInMemory(b, data)
		return nil
	}
	if p.file == nil {
		created, err := createFile(p.dir)
		if err != nil {
			return err
		}
		p.file = created
	}
	b.file = p.file
	b.offset = p.file.allocate(b.size)
	return nil
}

func (p *Pool) keepInMemory(b *Block, data []byte) {
	b.data = data
	p.room -= cap(data)
}

// release gives back a block's memory or its slot.
func (p *Pool) release(b *Block) {
	p.room += cap(b.data)
	b.data = nil
	if b.file == nil {
		return
	}
	b.file.free(b.offset, b.size)
	b.file = nil
	if p.file.blocks == 0 {
		p.file.discard()
		p.file = nil
	}
}

func (p *Pool) warn(message string, err error) {
	p.warnings.Do(func() { p.log.Error(message, "error", err) })
}

// Len is the number of bytes in the block.
func (b *Block) Len() int { return b.size }

// Read returns the block's bytes, which the caller must not change. It logs a failure of the disk.
func (b *Block) Read() ([]byte, error) {
	p := b.pool
	p.mu.Lock()
	data, from, freed := b.data, b.file, b.freed
	p.mu.Unlock()
	if freed {
		return nil, ErrFreed
	}
	if from == nil {
		return data, nil
	}
	data = make([]byte, b.size)
	_, err := from.ReadAt(data, b.offset)
	p.mu.Lock()
	freed = b.freed
	p.mu.Unlock()
	switch {
	case freed: // Another block may have taken the slot during the read.
		return nil, ErrFreed
	case err == nil && crc32.ChecksumIEEE(data) == b.sum:
		return data, nil
	case err == nil:
		err = fmt.Errorf("%d bytes in %s do not match their checksum", b.size, from.Name())
	}
	p.warn("some of a job's output cannot be read back, and is lost; check the disk", err)
	return nil, err
}

// Free gives the block's space back to the pool. A second call does nothing.
func (b *Block) Free() {
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	b.freed = true
	b.pool.release(b)
}

// file is a temporary file that is divided into slots. The size of each slot is a power of two.
type file struct {
	*os.File
	// unlinked says that the file's name is gone already. Windows does not allow that for an open file.
	unlinked bool
	end      int64
	blocks   int
	// freeSlots holds the offsets of the free slots of each size.
	freeSlots map[int64][]int64
}

func createFile(dir string) (*file, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	handle, err := os.CreateTemp(dir, "spill-")
	if err != nil {
		return nil, err
	}
	err = os.Remove(handle.Name())
	return &file{File: handle, unlinked: err == nil, freeSlots: map[int64][]int64{}}, nil
}

func slotSize(blockSize int) int64 { return 1 << bits.Len(uint(blockSize-1)) }

func (f *file) allocate(blockSize int) (offset int64) {
	f.blocks++
	size := slotSize(blockSize)
	if free := f.freeSlots[size]; len(free) > 0 {
		f.freeSlots[size] = free[:len(free)-1]
		return free[len(free)-1]
	}
	f.end += size
	return f.end - size
}

func (f *file) free(offset int64, blockSize int) {
	f.blocks--
	size := slotSize(blockSize)
	f.freeSlots[size] = append(f.freeSlots[size], offset)
}

func (f *file) discard() {
	_ = f.Close() // Nothing in it is needed.
	if !f.unlinked {
		_ = os.Remove(f.Name())
	}
}
