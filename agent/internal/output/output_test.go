package output

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"

	"github.com/yakgate/yakgate/agent/internal/spill"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const stdout, stderr = agentv1.OutputStream_OUTPUT_STREAM_STDOUT, agentv1.OutputStream_OUTPUT_STREAM_STDERR

// smallPool has room for two chunks, so that the tests use its file too.
func smallPool(t *testing.T) *spill.Pool {
	return spill.New(t.TempDir(), 2*wirelimit.OutputChunkBytes, slog.New(slog.DiscardHandler))
}

type tally struct {
	chunks, largest int
	data            []byte
	skipped         uint64
}

func (t *tally) add(m *agentv1.CommandLog) {
	t.chunks, t.largest = t.chunks+1, max(t.largest, len(m.GetData()))
	t.data, t.skipped = append(t.data, m.GetData()...), t.skipped+m.GetSkippedBytes()
}

func TestWritesThatComeTogetherLeaveTogetherAndSoon(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got tally
		l := New(Mask{}, smallPool(t), got.add)
		for range 100 {
			_, _ = l.Writer(stdout).Write([]byte("x"))
		}
		time.Sleep(coalesce)
		synctest.Wait()
		if got.chunks != 1 || len(got.data) != 100 {
			t.Fatalf("got %d bytes in %d chunks", len(got.data), got.chunks)
		}
	})
}

func TestAPrinterOf500MBTakesLittleMemory(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	heap := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	var got tally
	l, block := New(Mask{}, smallPool(t), got.add), make([]byte, 1e6)
	before := heap()
	for range 500 {
		_, _ = l.Writer(stdout).Write(block)
	}
	held := heap() - before
	l.Close()
	if held > 4*wirelimit.OutputBytes || len(got.data) != wirelimit.OutputBytes || got.skipped != 500e6-wirelimit.OutputBytes || got.largest > wirelimit.OutputChunkBytes {
		t.Fatalf("held %d bytes, sent %d, skipped %d", held, len(got.data), got.skipped)
	}
}

func TestTheSmallestWritesToBothStreamsStayWithinTheChunks(t *testing.T) {
	const printed = 4 * wirelimit.OutputChunks
	var got tally
	l := New(Mask{}, smallPool(t), got.add)
	for i := range printed / 2 {
		_, _ = l.Writer(stdout).Write([]byte{1})
		_, _ = l.Writer(stderr).Write([]byte{2})
		if i%2 == 0 {
			l.Flush()
		}
	}
	l.Close()
	if got.chunks > wirelimit.OutputChunks || len(got.data) != printed {
		t.Fatalf("got %d bytes in %d chunks", len(got.data), got.chunks)
	}
}

func TestASummaryThatQuotesOneLineOfASecretIsMasked(t *testing.T) {
	m := NewMask([]string{"first line of the key\r\nsecond line of the key\n", "on"})
	if got := m.Text("ends on: second line of the key", 100); got != "ends on: ***" {
		t.Fatalf("got %q", got)
	}
}

func FuzzNoSecretGetsThroughHoweverItIsWritten(f *testing.F) {
	f.Add("a hunter22 b hunter2", "hunter22", "ter22 b", uint8(3))
	f.Add("aaaaaaaaa abababab", "aaaa", "abab", uint8(1))
	f.Add("xx abcdef abcd", "abcd", "abcdef", uint8(2))
	f.Add("nothing here", "nothing there", "", uint8(5))
	f.Fuzz(func(t *testing.T, text, first, second string, size uint8) {
		if strings.Contains(first+second, "*") {
			t.Skip()
		}
		var got tally
		mask := NewMask([]string{first, second})
		l := New(mask, smallPool(t), got.add)
		for rest := text; rest != ""; {
			n := min(len(rest), int(size)+1)
			_, _ = l.Writer(stderr).Write([]byte(rest[:n]))
			rest = rest[n:]
		}
		l.Close()
		held := false
		for _, secret := range mask.whole {
			if held = held || strings.Contains(text, string(secret)); bytes.Contains(got.data, secret) {
				t.Fatalf("%q shows %q", got.data, secret)
			}
		}
		if !held && string(got.data) != text {
			t.Fatalf("%q has no secret, and became %q", text, got.data)
		}
		if cut := mask.Text(text, 8); len(cut) > 8 || !utf8.ValidString(cut) {
			t.Fatalf("cut to %q", cut)
		}
	})
}

func FuzzMaskedDataIsStillAJSONObject(f *testing.F) {
	for _, seed := range []string{`{"a": [1, "x\u0068unter22", 123456], "hunter22" : {}}`, `[]`, ``, `{"a":"\xff"}`} {
		f.Add([]byte(seed))
	}
	mask := NewMask([]string{"hunter22", "2345"})
	f.Fuzz(func(t *testing.T, data []byte) {
		got, ok := mask.JSON(data)
		if ok && (!json.Valid([]byte(got)) || !utf8.ValidString(got) || strings.Contains(got, "hunter22")) {
			t.Fatalf("%s became %s", data, got)
		}
	})
}

func TestASecretInDataIsMaskedHoweverJSONSpellsIt(t *testing.T) {
	got, _ := NewMask([]string{"hunter22", "2345"}).JSON([]byte(`{"a": [1, "x\u0068unter22", 123456], "hunter22" : {}}`))
	if want := `{"a": [1, "x***", "1***6"], "***" : {}}`; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}
