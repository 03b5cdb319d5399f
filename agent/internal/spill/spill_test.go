package spill

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestBlocksComeBackWholeAndMemoryStaysWithinTheBudget(t *testing.T) {
	const budget = 16 << 10
	dir := t.TempDir()
	p := New(dir, budget, slog.New(slog.DiscardHandler))
	var users sync.WaitGroup
	for seed := range byte(4) {
		users.Go(func() {
			source := rand.NewChaCha8([32]byte{seed})
			random := rand.New(source)
			held := map[*Block][]byte{}
			check := func(b *Block) {
				if got, err := b.Read(); err != nil || !bytes.Equal(got, held[b]) {
					t.Errorf("a block of %d bytes came back with %d, %v", len(held[b]), len(got), err)
				}
				b.Free()
				if _, err := b.Read(); !errors.Is(err, ErrFreed) {
					t.Errorf("a freed block gave %v", err)
				}
			}
			var order []*Block
			for range 500 {
				data := make([]byte, random.IntN(5000))
				_, _ = source.Read(data)
				b := p.Hold(bytes.Clone(data))
				held[b] = data
				order = append(order, b)
				if random.IntN(3) > 0 {
					check(order[0])
					order = order[1:]
				}
			}
			p.mu.Lock()
			if p.room < 0 || p.file == nil {
				t.Errorf("%d bytes of the budget are left, and the file is %v", p.room, p.file)
			}
			p.mu.Unlock()
			for _, b := range order {
				check(b)
			}
		})
	}
	users.Wait()
	if left := expect.Must(os.ReadDir(dir)); p.room != budget || p.file != nil || len(left) > 0 {
		t.Errorf("an empty pool has room for %d bytes, the file %v, and %v on disk", p.room, p.file, left)
	}
}

func TestAFreedSlotIsUsedAgain(t *testing.T) {
	p := New(t.TempDir(), 0, slog.New(slog.DiscardHandler))
	defer p.Hold(make([]byte, 1024)).Free()
	for range 100 {
		p.Hold(make([]byte, 1000)).Free()
	}
	if p.file.end != 2048 {
		t.Errorf("the file has %d bytes", p.file.end)
	}
}

func TestWithoutADiskABlockStaysInMemory(t *testing.T) {
	notAFolder := filepath.Join(t.TempDir(), "file")
	expect.OK(os.WriteFile(notAFolder, nil, 0o600))
	var log bytes.Buffer
	p := New(notAFolder, 0, slog.New(slog.NewTextHandler(&log, nil)))
	for range 3 {
		if got, err := p.Hold([]byte("kept")).Read(); string(got) != "kept" || err != nil {
			t.Errorf("got %q, %v", got, err)
		}
	}
	if strings.Count(log.String(), "stays in memory") != 1 {
		t.Errorf("logged %q", &log)
	}
}

func TestADamagedBlockIsNotReturned(t *testing.T) {
	var log bytes.Buffer
	p := New(t.TempDir(), 0, slog.New(slog.NewTextHandler(&log, nil)))
	b := p.Hold([]byte("output"))
	defer b.Free()
	expect.Must(p.file.WriteAt([]byte("O"), 0))
	if got, err := b.Read(); err == nil || !strings.Contains(log.String(), "checksum") {
		t.Errorf("got %q, and logged %q", got, &log)
	}
}
