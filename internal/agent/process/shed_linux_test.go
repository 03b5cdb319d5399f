package process

import (
	"slices"
	"testing"
)

const smaps = `1000-2000 r-xp 00000000 fe:00 7 /usr/bin/yak agent
Anonymous:  0 kB
2000-3000 r--p 00001000 fe:00 7 /usr/bin/yak agent
Anonymous:  4 kB
3000-4000 rw-p 00002000 fe:00 7 /usr/bin/yak agent
Anonymous:  0 kB
4000-5000 r--p 00000000 00:00 0
Anonymous:  0 kB
5000-6000 r-xp 00000000 00:00 0 [vdso]
Anonymous:  0 kB
VmFlags: rd ex mr
`

func TestOnlyPagesThatAFileCanGiveAgainAreShed(t *testing.T) {
	if got := cleanMappings(smaps); !slices.Equal(got, []mapping{{0x1000, 0x2000}}) {
		t.Errorf("got %x", got)
	}
}

func FuzzCleanMappings(f *testing.F) {
	f.Add(smaps)
	f.Fuzz(func(t *testing.T, text string) {
		if got := cleanMappings(text); slices.ContainsFunc(got, func(m mapping) bool { return m.from >= m.to }) {
			t.Fatalf("got %x", got)
		}
	})
}
