package document

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// wantLinear fails if do allocates more than a fixed multiple of the size of its input.
func wantLinear(t *testing.T, size int, do func()) {
	t.Helper()
	const perByte = 500
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	do()
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > uint64(perByte*size) {
		t.Errorf("%d bytes of text allocated %d KiB", size, allocated>>10)
	}
}

func manyKeys(count int) (lines []string) {
	for n := range count {
		lines = append(lines, fmt.Sprintf("key%d: %d\n", n, n))
	}
	return lines
}

func TestKeysThatRepeatCostLittleAndTheFirstRepeatIsNamed(t *testing.T) {
	text := strings.Repeat("receivers: otlp\nexporters: ab\n", 2000)
	const says = `line 3: mapping key "receivers" already defined at line 1`
	wantLinear(t, len(text), func() {
		if _, err := Check(text, YAML, true); err == nil || !strings.HasSuffix(err.Error(), says) {
			t.Errorf("a user's text gave %.200v", err)
		}
	})
	wantLinear(t, len(text), func() {
		if want, have, err := Align("a: 1", YAML, text); want == have || err == nil || err.Error() != says {
			t.Errorf("an agent's text gave %.200v", err)
		}
	})
}

func TestAConfigurationIsReadOnceHoweverManyFilesAnAgentReports(t *testing.T) {
	desired := strings.Join(manyKeys(2000), "")
	files := append(slices.Repeat([]string{"key1: 1"}, 200), desired+"more: 1")
	wantLinear(t, 2*len(desired), func() {
		if want, have, err := Align(desired, YAML, files...); want != have || err != nil {
			t.Errorf("the last file does not match: %v", err)
		}
	})
}

func TestADiffOfManyLinesCostsLittle(t *testing.T) {
	lines := manyKeys(10_000)
	forwards := strings.Join(lines, "")
	slices.Reverse(lines)
	for _, other := range []string{strings.Join(lines, ""), strings.Repeat("a\nb\n", 10_000)} {
		wantLinear(t, len(forwards), func() {
			if Diff("a", forwards, "b", other) == "" {
				t.Error("the texts do not differ")
			}
		})
	}
}
