package main

import (
	"strings"
	"testing"
	"testing/fstest"
)

func renderSource(t *testing.T, source string) (string, error) {
	t.Helper()
	return render(fstest.MapFS{"jobs/limits.go": {Data: []byte("package jobs\n" + source)}})
}

func TestEachConstantBecomesARowInItsOwnUnit(t *testing.T) {
	page, err := renderSource(t, `
import "time"

// Jobs. And more words.
const (
	// ArgsBytes fits a | b,
	// on two lines.
	ArgsBytes = 2 << 20
	// Waiting is a count.
	Waiting = 1_000_024
	// Wait is a time.
	Wait = 90 * time.Second
	// share is not exported.
	share = 0.25
)
`)
	want := heading + "\n## [Jobs](../jobs/limits.go)\n\n| limit | value | what it bounds, and why |\n|---|--:|---|\n" +
		"| `ArgsBytes` | 2 MiB | ArgsBytes fits a \\| b, on two lines. |\n" +
		"| `Waiting` | 1,000,024 | Waiting is a count. |\n" +
		"| `Wait` | 90 s | Wait is a time. |\n" +
		"| `share` | 0.25 | share is not exported. |\n"
	if err != nil || page != want {
		t.Fatalf("got %v and\n%s\nwant\n%s", err, page, want)
	}
}

func TestALimitWithoutAReasonIsRefused(t *testing.T) {
	if _, err := renderSource(t, "// Jobs.\nconst (\nBare = 1\n)"); err == nil || !strings.Contains(err.Error(), "Bare has no comment") {
		t.Fatalf("got %v", err)
	}
}
