package output

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// followed is a log whose tail is sent while connected is true, and the events that it has emitted.
type followed struct {
	*Log
	connected atomic.Bool
	events    []*agentv1.CommandLog
}

func follow(t *testing.T, secrets ...string) *followed {
	f := new(followed)
	f.connected.Store(true)
	f.Log = New(NewMask(secrets), smallPool(t), func(m *agentv1.CommandLog) { f.events = append(f.events, m) })
	f.SendTail(NewTailRate(), f.connected.Load)
	return f
}

func (f *followed) print(stream agentv1.OutputStream, data []byte, then time.Duration) {
	_, _ = f.Writer(stream).Write(data)
	time.Sleep(then)
}

func (f *followed) total() (got tally) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, m := range f.events {
		got.add(m)
	}
	return got
}

// keptOf applies the gateway's rule, as docs/protocol.md states it.
func keptOf(events []*agentv1.CommandLog) (kept []byte) {
	size := 0
	for _, m := range events {
		size += len(m.GetData())
	}
	count := len(events)
	for _, m := range events {
		if m.GetTail() && (size > wirelimit.OutputBytes || count > wirelimit.OutputChunks) {
			size -= len(m.GetData())
			count--
			continue
		}
		kept = append(kept, m.GetData()...)
	}
	return kept
}

func TestAFollowerMissesNothingAtAModerateRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, printed := follow(t), 0
		line := []byte(strings.Repeat("€", 33) + "\n")
		for n := range 40_000 { // 4 MB at 800 kB a second, changing stream with each line
			f.print([]agentv1.OutputStream{stdout, stderr}[n%2], line, time.Duration(n%80/79)*10*time.Millisecond)
			printed += len(line)
		}
		f.print(stdout, []byte("one\nPassword: "), time.Second)
		if got := f.total(); got.skipped != 0 || len(got.data) != printed+len("one\nPassword: ") {
			t.Errorf("before the end, %d of %d bytes were sent and %d skipped", len(got.data), printed, got.skipped)
		}
		f.Close()
	})
}

func TestATailIsSentWithinItsRateAndAFloodIsOnlySampled(t *testing.T) {
	if testing.Short() {
		t.Skip("prints 100 MB")
	}
	const seconds = 10
	for perSecond, most := range map[int]int{
		3 * wirelimit.TailRate / 2: (seconds + 1) * wirelimit.TailRate,
		10 * wirelimit.TailRate:    (seconds + 1) * wirelimit.OutputChunkBytes,
	} {
		synctest.Test(t, func(t *testing.T) {
			f, block := follow(t), bytes.Repeat([]byte("y\n"), perSecond/200)
			for range seconds * 100 {
				f.print(stdout, block, 10*time.Millisecond)
			}
			if sent := len(f.total().data) - half; sent > most || sent < most/8 {
				t.Errorf("at %d bytes a second, %d were sent, want about %d", perSecond, sent, most)
			}
			f.print(stdout, []byte("calm\n"), 3*time.Second)
			if got := f.total(); !bytes.HasSuffix(got.data, []byte("calm\n")) {
				t.Error("the tail did not catch up after the flood")
			}
			f.Close()
		})
	}
}

func TestAnyOutputIsCutCleanlyCountedExactlyAndHashedAsItIsKept(t *testing.T) {
	const secret = "hunter22"
	seeds := uint64(12)
	if testing.Short() {
		seeds = 3
	}
	for seed := range seeds {
		synctest.Test(t, func(t *testing.T) {
			random, binary := rand.New(rand.NewPCG(seed, 0)), seed%3 == 0
			separator := []string{"", "\n", ""}[seed%3]
			var text []byte
			for size := half + random.IntN(2*wirelimit.OutputBytes); len(text) < size; {
				if binary {
					text = append(text, byte(random.Uint32()))
				} else {
					text = fmt.Appendf(text, "%dé€€€€€🐃🐃🐃%s%s", len(text), secret, separator)
				}
			}
			f := follow(t, secret)
			for rest := text; len(rest) > 0; {
				n := min(len(rest), 1+random.IntN(1<<random.IntN(20)))
				f.connected.Store(seed%4 > 0 && random.IntN(4) > 0)
				f.print(stdout, rest[:n], time.Duration(random.IntN(80))*time.Millisecond)
				rest = rest[n:]
			}
			sum, want := f.Close(), bytes.ReplaceAll(text, []byte(secret), []byte(masked))
			at := 0
			for _, m := range f.events {
				at += int(m.GetSkippedBytes())
				data := m.GetData()
				if !bytes.HasPrefix(want[at:], data) || len(data) > wirelimit.OutputChunkBytes || !binary && !utf8.Valid(data) {
					t.Fatalf("seed %d: the %d bytes at %d are misplaced or damaged", seed, len(data), at)
				}
				at += len(data)
			}
			kept := keptOf(f.events)
			keptSum := sha256.Sum256(kept)
			if at != len(want) || f.Printed() != uint64(at) || !bytes.Equal(sum, keptSum[:]) {
				t.Errorf("seed %d: the events cover %d of %d bytes, or the hash is wrong", seed, at, len(want))
			}
			if len(kept) > wirelimit.OutputBytes || len(want) <= wirelimit.OutputBytes && !bytes.Equal(kept, want) {
				t.Errorf("seed %d: %d of %d bytes are kept", seed, len(kept), len(want))
			}
			if seed%4 == 0 && slices.ContainsFunc(f.events, (*agentv1.CommandLog).GetTail) {
				t.Errorf("seed %d: a gateway that takes no tail was sent one", seed)
			}
		})
	}
}

func TestAGapIsBetweenLinesWhenTheWritesAreBlocks(t *testing.T) {
	var got []*agentv1.CommandLog
	l := New(Mask{}, smallPool(t), func(m *agentv1.CommandLog) { got = append(got, m) })
	for block := range slices.Chunk(bytes.Repeat([]byte("a line of some length\n"), 100_000), 4096) {
		_, _ = l.Writer(stdout).Write(block)
	}
	l.Close()
	gap := slices.IndexFunc(got, func(m *agentv1.CommandLog) bool { return m.GetSkippedBytes() > 0 })
	if !bytes.HasSuffix(got[gap-1].GetData(), []byte("\n")) || !bytes.HasPrefix(got[gap].GetData(), []byte("a line")) {
		t.Errorf("the gap cuts a line, and is followed by %.30q", got[gap].GetData())
	}
}

func TestOutputOfExactlyTheLimitIsWhole(t *testing.T) {
	var got tally
	l := New(Mask{}, smallPool(t), got.add)
	text := bytes.Repeat([]byte("a line\n"), wirelimit.OutputBytes)[:wirelimit.OutputBytes]
	_, _ = l.Writer(stdout).Write(text)
	if l.Close(); !bytes.Equal(got.data, text) {
		t.Errorf("got %d bytes and a gap of %d", len(got.data), got.skipped)
	}
}
